import assert from "node:assert/strict";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { test } from "node:test";
import * as fc from "fast-check";
import { listFiles, readDocuments } from "../../cli/documents/files.ts";
import { damaged } from "../support/arbitraries.ts";
import { scratch } from "../support/scratch.ts";

const folder = scratch();
const TEXT = "  Le café coûte 3 € — “déjà” trop cher.\n\nÀ demain.";

function read(name, bytes, options = {}) {
  const notes = [];
  const note = (place, text) => notes.push(`${basename(place)}: ${text}`);
  writeFileSync(join(folder, name), bytes);
  return {
    documents: readDocuments(join(folder, name), options, { skipped: note, guessed: note }),
    notes,
  };
}

const utf16 = (text) => Buffer.from(text, "utf16le");
const inCodePage = (name, text) => {
  const alphabet = new TextDecoder(name).decode(Uint8Array.from({ length: 256 }, (_, i) => i));
  return Uint8Array.from(text, (character) => alphabet.indexOf(character));
};

for (const [how, bytes] of Object.entries({
  "a byte-order mark": `\uFEFF${TEXT}`,
  CRLF: TEXT.replaceAll("\n", "\r\n"),
  CR: TEXT.replaceAll("\n", "\r"),
  "blank lines around it": `\n \n${TEXT}\n\n`,
  "UTF-16LE": utf16(`\uFEFF${TEXT}`),
  "UTF-16BE": utf16(`\uFEFF${TEXT}`).swap16(),
  "UTF-16 and no mark": utf16(TEXT),
  "UTF-32": Buffer.from(Uint32Array.from(`\uFEFF${TEXT}`, (c) => c.codePointAt(0)).buffer),
})) {
  test(`a file with ${how} reads as a clean one`, () => {
    assert.deepEqual(read("a.txt", bytes), { documents: [TEXT], notes: [] });
  });
}

test("a legacy code page is guessed aloud, or can be given", () => {
  assert.deepEqual(read("a.txt", inCodePage("windows-1252", TEXT)), {
    documents: [TEXT],
    notes: ["a.txt: windows-1252"],
  });
  const encoding = "windows-1251";
  assert.deepEqual(read("a.txt", inCodePage(encoding, "Привет"), { encoding }), {
    documents: ["Привет"],
    notes: [],
  });
});

test("binary and damaged files are named", () => {
  assert.deepEqual(read("a.png", Buffer.from("89504e470d0a1a0a0000000d49484452", "hex")).notes, [
    "a.png: it is a binary file",
  ]);
  assert.match(
    read("a.txt", Buffer.from("ééééé").subarray(0, -1)).notes[0],
    /UTF-8, but is damaged/,
  );
  assert.match(
    read("a.txt", utf16("\uFEFFab").subarray(0, -1)).notes[0],
    /UTF-16LE, but is damaged/,
  );
});

const LINES = [
  '{"text": "one"}',
  "",
  '"two"',
  "{broken",
  '{"prompt": "p", "completion": "three"}',
  '{"id": 7}',
  '{"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "content": "four"}]}',
].join("\r\n");

test("a bad line is named, and the rest are kept", () => {
  const { documents, notes } = read("a.jsonl", LINES);
  assert.deepEqual(documents, ["one", "two", "three", "four"]);
  assert.deepEqual(
    notes.map((note) => note.slice(0, 24)),
    ["a.jsonl:4: it is not val", "a.jsonl:6: it has no tex"],
  );
  assert.deepEqual(read("a.jsonl", LINES, { field: "prompt" }).documents, ["two", "p"]);
});

test("a JSON array that is saved as .jsonl is read, or named as an array", () => {
  const items = [{ text: "one" }, "two", { id: 7 }];
  for (const indent of [0, 2]) {
    const { documents, notes } = read("a.jsonl", JSON.stringify(items, null, indent));
    assert.deepEqual(documents, ["one", "two"]);
    assert.match(notes.join(), /^a\.jsonl\[2\]: it has no text under [^:]*$/);
  }
  assert.deepEqual(read("a.jsonl", JSON.stringify(items, null, 2).slice(0, -9)), {
    documents: [],
    notes: ["a.jsonl: it is a JSON array, but is damaged or cut short"],
  });
  const chat = '[{"role": "user", "content": "q"}, {"role": "assistant", "content": "a"}]\n';
  assert.deepEqual(read("a.jsonl", chat).documents, ["a"]);
  assert.deepEqual(read("a.jsonl", chat + chat).documents, ["a", "a"]);
});

test("a stray byte costs its own line alone", () => {
  const bytes = Buffer.concat([Buffer.from('"déjà"\n"'), Buffer.of(0xff), Buffer.from('"\n"été"')]);
  assert.deepEqual(read("a.jsonl", bytes), {
    documents: ["déjà", "été"],
    notes: ["a.jsonl:2: it is UTF-8, but is damaged or cut short"],
  });
});

test("a damaged file gives text or a cause", async () => {
  const property = fc.property(damaged(Buffer.from(LINES)), (bytes) => {
    const { documents, notes } = read("a.jsonl", bytes);
    assert.ok(documents.every((one) => typeof one === "string"));
    for (const note of notes) assert.match(note, /^a\.jsonl(:\d+)?: (it |[\w-]+$)/);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a folder is walked once, without its hidden files, and a missing path is named", () => {
  const root = scratch();
  mkdirSync(join(root, "deep"));
  for (const name of ["b.md", "deep/a.py", ".env"]) writeFileSync(join(root, name), "x");
  symlinkSync(root, join(root, "deep/loop"));
  const causes = [];
  const files = listFiles([root, join(root, "gone")], {
    skipped: (_, cause) => causes.push(cause),
  });
  assert.deepEqual(
    files.map(({ path }) => basename(path)),
    ["b.md", "a.py"],
  );
  assert.deepEqual(causes, ["there is no such file or folder"]);
});
