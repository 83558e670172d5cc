/** Parses a template with @huggingface/jinja, and describes the tree that it returns. */
import { parse, tokenize } from "@huggingface/jinja";

type Node<Type extends string, Fields = unknown> = { type: Type } & Fields;

export type Identifier = Node<"Identifier", { value: string }>;
export type Call = Node<"CallExpression", { callee: Expression; args: Argument[] }>;
export type Member = Node<
  "MemberExpression",
  { object: Expression; property: Expression | Slice; computed: boolean }
>;
type Slice = Node<"SliceExpression", Partial<Record<"start" | "stop" | "step", Expression>>>;
type Keyword = Node<"KeywordArgumentExpression", { key: Identifier; value: Expression }>;
export type Parameter = Identifier | Keyword;
export type Argument =
  | Expression
  | Keyword
  | Node<"SpreadExpression", { argument: Expression }>
  | Node<"KeywordSpreadExpression", { argument: Expression }>;

export type Expression =
  | Identifier
  | Call
  | Member
  | Node<"StringLiteral", { value: string }>
  | Node<"IntegerLiteral" | "FloatLiteral", { value: number }>
  | Node<"ArrayLiteral" | "TupleLiteral", { value: Expression[] }>
  | Node<"ObjectLiteral", { value: Map<Expression, Expression> }>
  | Node<"UnaryExpression", { operator: { value: string }; argument: Expression }>
  | Node<"BinaryExpression", { operator: { value: string }; left: Expression; right: Expression }>
  | Node<"FilterExpression", { operand: Expression; filter: Identifier | Call }>
  | Node<"TestExpression", { operand: Expression; negate: boolean; test: Identifier }>
  | Node<"SelectExpression", { lhs: Expression; test: Expression }>
  | Node<"Ternary", { condition: Expression; trueExpr: Expression; falseExpr: Expression }>;

export type For = Node<
  "For",
  { loopvar: Expression; iterable: Expression; body: Statement[]; defaultBlock: Statement[] }
>;

export type Statement =
  | Expression
  | For
  | Node<"Comment">
  | Node<"Break">
  | Node<"Continue">
  | Node<"If", { test: Expression; body: Statement[]; alternate: Statement[] }>
  | Node<"Set", { assignee: Expression; value: Expression | null; body: Statement[] }>
  | Node<"Macro", { name: Identifier; args: Parameter[]; body: Statement[] }>
  | Node<"CallStatement", { call: Call; callerArgs: Parameter[] | null; body: Statement[] }>
  | Node<"FilterStatement", { filter: Identifier | Call; body: Statement[] }>;

type Token = ReturnType<typeof tokenize>[number];

const TESTS_WITH_ARGUMENT =
  /^(divisibleby|eq|equalto|ne|lt|lessthan|le|gt|greaterthan|ge|sameas|in)$/;

export function parseTemplate(source: string): Statement[] {
  const text = source
    // Jinja reads every line ending as a line feed.
    .replace(/\r\n?/g, "\n")
    // A plus sign keeps the white space beside a tag. An empty expression has the same effect.
    .replaceAll("{%+", '{{""}}{%')
    .replaceAll("+%}", '%}{{""}}');
  const tokens = tokenize(text, { lstrip_blocks: true, trim_blocks: true });
  return parse(rewriteTests(tokens)).body as Statement[];
}

/**
 * The library parses no test that takes an argument. So `x is not eq 1` becomes a filter whose name
 * is "is not eq", with the argument in parentheses.
 */
function rewriteTests(tokens: Token[]): Token[] {
  const isWord = (at: number, word: string): boolean =>
    tokens[at]?.type === "Identifier" && tokens[at].value === word;
  for (let at = 0; at < tokens.length; at++) {
    if (!isWord(at, "is")) continue;
    const nameAt = at + (isWord(at + 1, "not") ? 2 : 1);
    if (!TESTS_WITH_ARGUMENT.test(tokens[nameAt]?.value ?? "")) continue;
    if (tokens[nameAt + 1]?.type !== "OpenParen") {
      const end = findOperandEnd(tokens, nameAt + 1);
      tokens.splice(end, 0, { type: "CloseParen", value: ")" });
      tokens.splice(nameAt + 1, 0, { type: "OpenParen", value: "(" });
    }
    const words = tokens.slice(at, nameAt + 1).map(({ value }) => value);
    const name: Token = { type: "Identifier", value: words.join(" ") };
    tokens.splice(at, words.length, { type: "Pipe", value: "|" }, name);
  }
  return tokens;
}

/** Finds the end of a literal or a name, with any attributes, subscripts and calls after it. */
function findOperandEnd(tokens: readonly Token[], start: number): number {
  let depth = 0;
  for (let at = start; at < tokens.length; at++) {
    const { type } = tokens[at]!;
    if (/^Open(Paren|.*Bracket)/.test(type)) depth++;
    if (/^Close(Paren|.*Bracket)/.test(type)) depth--;
    const goesOn = type === "Dot" || /^(Dot|OpenParen|OpenSquare)/.test(tokens[at + 1]?.type ?? "");
    if (depth === 0 && !goesOn) return at + 1;
  }
  return tokens.length;
}
