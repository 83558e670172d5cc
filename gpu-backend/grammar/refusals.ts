import { OutriderError } from "../../core/protocol/errors.ts";
import { GrammarError } from "./parser.ts";

/** What llguidance says of a keyword that it supports only in part, and what the user is told. */
const PARTLY_SUPPORTED: [said: RegExp, problem: string][] = [
  [
    /^oneOf constraints are not supported/,
    'the keyword "oneOf" is supported only if types or a required constant tell its options apart. Use "anyOf".',
  ],
  [
    /^min\/maxProperties only supported/,
    'the keywords "minProperties" and "maxProperties" are not supported beside optional properties.',
  ],
  [
    /^patternProperty regexes .* are not disjoint|^can't determine if patternProperty/,
    'the keyword "patternProperties" is supported only if no key can match two of its patterns.',
  ],
  [
    /^circular references with sibling keys/,
    'the keyword "$ref" is not supported in a cycle of schemas that all have other keywords too.',
  ],
  [
    /^regex parse error.*\nerror: (look-around|backreferences)/s,
    'the keyword "pattern", like any regular expression, cannot use look-around or backreferences.',
  ],
];
const MAX_CAUSE_LENGTH = 300;

/** Words an error from a `Parser` for the user whose grammar caused it. */
export function explainFailure(error: unknown, param: string): OutriderError {
  // The library traps or overflows the stack on some grammars that are past all of its own limits.
  const said = error instanceof GrammarError ? findCause(error.message) : "it is too complex";
  const problem = PARTLY_SUPPORTED.find(([pattern]) => pattern.test(said))?.[1];
  if (problem) return new OutriderError("unsupported_parameter", `${param}: ${problem}`, param);
  const cause = said.replace(/\s+/g, " ").slice(0, MAX_CAUSE_LENGTH).toWellFormed();
  return new OutriderError(
    "invalid_request",
    `${param}: the grammar cannot be used: ${cause}`,
    param,
  );
}

/** Removes the position and the excerpt, which refer to Lark that the user did not write. */
function findCause(message: string): string {
  const start = /^(at \d+\(\d+\): )*(failed to compile JSON schema: )?/;
  return message.replace(start, "").replace(/\n +\d+ \| .*/s, "");
}
