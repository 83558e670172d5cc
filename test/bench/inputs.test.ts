import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { readPrompts, readSystemMessage } from "../../bench/prompts.ts";
import { readSchemaCases, readToolCases } from "../../bench/structured/cases.ts";
import { scratch } from "../support/scratch.ts";

function save(contents) {
  const path = join(scratch(), "input");
  writeFileSync(path, contents);
  return path;
}

test("a system message is the same however its file was saved", () => {
  for (const contents of ["a\n\nb", "\uFEFFa\r\n\r\nb\r\n", "a\r\rb\r", "\na\n\nb\n  \n"])
    assert.equal(readSystemMessage(save(contents)), "a\n\nb");
  assert.throws(() => readSystemMessage(save(" \n")), /has no text/);
});

test("a file that is not JSON Lines is refused with the cause", () => {
  const rows = [{ prompt: "a" }];
  for (const read of [readPrompts, readSchemaCases, readToolCases]) {
    for (const value of [rows, rows[0]])
      assert.throws(() => read(save(JSON.stringify(value, null, 2))), /is not JSON Lines/);
    assert.throws(() => read(save(JSON.stringify(rows))), /is not JSON Lines/);
    assert.throws(() => read(save("\r\n")), /input has no /);
    assert.throws(() => read(save('\n{"a": 1}\n')), /input:2: (prompt|schema|messages): /);
  }
  assert.deepEqual(readPrompts(save('\r\n{"prompt": "a"}\r\n')), rows);
});
