/**
 * Renders a Jinja template as transformers does. @huggingface/jinja parses it, but that library's
 * interpreter has JavaScript's semantics, which change the prompts of many models. This one has
 * Python's.
 */
import { evaluate, evaluateCall, evaluateFilter, Scope } from "./expressions.ts";
import { checkRepeats } from "./operators.ts";
import { formatDate } from "./strings.ts";
import {
  type Expression,
  type For,
  type Identifier,
  type Parameter,
  parseTemplate,
  type Statement,
} from "./syntax.ts";
import {
  type Callable,
  type Dict,
  isTrue,
  type Keywords,
  Namespace,
  toList,
  toNumber,
  toText,
  type Value,
} from "./values.ts";

/** Some templates take quadratic time in the number of messages. This many take about a second. */
const MAX_ITERATIONS = 2_000_000;

export class IterationLimitError extends Error {}

function makeDict([source]: Value[], keywords: Keywords): Dict {
  const pairs = source instanceof Map ? source : (toList(source) as [Value, Value][]);
  return new Map([...pairs, ...keywords]);
}

function makeRange(args: Value[]): number[] {
  const [start, stop, step = 1] = (args.length === 1 ? [0, ...args] : args).map(toNumber);
  const length = checkRepeats(Math.ceil((stop! - start!) / step));
  return Array.from({ length }, (_, i) => start! + i * step);
}

const GLOBALS = new Scope(
  undefined,
  new Map(
    Object.entries<Value>({
      true: true,
      True: true,
      false: false,
      False: false,
      none: null,
      None: null,
      range: makeRange,
      dict: makeDict,
      namespace: (args, keywords) => new Namespace(makeDict(args, keywords)),
      raise_exception([message]) {
        throw new Error(toText(message));
      },
    }),
  ),
);

export class Template {
  readonly #body: Statement[];

  constructor(source: string) {
    this.#body = parseTemplate(source);
  }

  /** `now` is the time that `strftime_now` gives. */
  render(variables: Keywords, now: Date): string {
    const scope = new Scope(GLOBALS, new Map(variables));
    for (const name of GLOBALS.variables.keys()) scope.variables.delete(name);
    scope.variables.set("strftime_now", ([format]) => formatDate(toText(format), now));
    return new Rendering().capture(this.#body, scope);
  }
}

type Jump = "Break" | "Continue" | undefined;

class Rendering {
  #output = "";
  #iterations = 0;

  /** Runs statements, and returns what they wrote instead of writing it. */
  capture(body: readonly Statement[], scope: Scope): string {
    const before = this.#output;
    this.#output = "";
    this.#runAll(body, scope);
    const captured = this.#output;
    this.#output = before;
    return captured;
  }

  #runAll(body: readonly Statement[], scope: Scope): Jump {
    for (const statement of body) {
      const jump = this.#run(statement, scope);
      if (jump) return jump;
    }
    return undefined;
  }

  #run(node: Statement, scope: Scope): Jump {
    switch (node.type) {
      case "Break":
      case "Continue":
        return node.type;
      case "If":
        return this.#runAll(isTrue(evaluate(node.test, scope)) ? node.body : node.alternate, scope);
      case "For":
        return this.#loop(node, scope);
      case "Set": {
        const { assignee, value, body } = node;
        assign(
          assignee,
          value ? evaluate(value, scope) : this.capture(body, new Scope(scope)),
          scope,
        );
        break;
      }
      case "Macro":
        scope.variables.set(node.name.value, this.#makeMacro(node.args, node.body, scope));
        break;
      case "CallStatement": {
        const caller = this.#makeMacro(node.callerArgs ?? [], node.body, scope);
        this.#write(evaluateCall(node.call, scope, caller));
        break;
      }
      case "FilterStatement":
        this.#write(evaluateFilter(node.filter, this.capture(node.body, new Scope(scope)), scope));
        break;
      case "Comment":
        break;
      default:
        this.#write(evaluate(node, scope));
    }
    return undefined;
  }

  #write(value: Value): void {
    this.#output += toText(value);
  }

  /** Each iteration has a scope of its own, so what it sets is gone in the next. */
  #loop({ loopvar, iterable, body, defaultBlock }: For, scope: Scope): Jump {
    const enter = (item: Value): Scope => {
      if (++this.#iterations > MAX_ITERATIONS)
        throw new IterationLimitError(`It takes more than ${MAX_ITERATIONS} loop iterations.`);
      const inner = new Scope(scope);
      assign(loopvar, item, inner);
      return inner;
    };
    const items =
      iterable.type === "SelectExpression"
        ? toList(evaluate(iterable.lhs, scope)).filter((item) =>
            isTrue(evaluate(iterable.test, enter(item))),
          )
        : toList(evaluate(iterable, scope));
    for (const [index, item] of items.entries()) {
      const inner = enter(item);
      inner.variables.set("loop", describeLoop(items, index));
      if (this.#runAll(body, inner) === "Break") break;
    }
    return items.length === 0 ? this.#runAll(defaultBlock, new Scope(scope)) : undefined;
  }

  #makeMacro(parameters: readonly Parameter[], body: readonly Statement[], outer: Scope): Callable {
    return (args, keywords) => {
      const scope = new Scope(outer);
      const { variables } = scope;
      variables.set("caller", keywords.get("caller"));
      for (const [i, parameter] of parameters.entries()) {
        const isPlain = parameter.type === "Identifier";
        const name = isPlain ? parameter.value : parameter.key.value;
        if (i < args.length) variables.set(name, args[i]);
        else if (isPlain || keywords.has(name)) variables.set(name, keywords.get(name));
        else variables.set(name, evaluate(parameter.value, scope));
        keywords.delete(name);
      }
      variables.set("varargs", args.slice(parameters.length)).set("kwargs", new Map(keywords));
      return this.capture(body, scope);
    };
  }
}

function assign(target: Expression, value: Value, scope: Scope): void {
  if (target.type === "Identifier") {
    scope.variables.set(target.value, value);
  } else if (target.type === "TupleLiteral") {
    const items = toList(value);
    if (items.length !== target.value.length)
      throw new Error(`Cannot unpack ${items.length} values into ${target.value.length}.`);
    for (const [i, name] of target.value.entries()) assign(name, items[i], scope);
  } else {
    const owner = target.type === "MemberExpression" && evaluate(target.object, scope);
    if (!(owner instanceof Namespace) || target.type !== "MemberExpression")
      throw new Error("Only a variable or a namespace's attribute can be set.");
    owner.attributes.set((target.property as Identifier).value, value);
  }
}

function describeLoop(items: readonly Value[], index: number): Namespace {
  const { length } = items;
  return new Namespace(
    new Map<Value, Value>([
      ["index", index + 1],
      ["index0", index],
      ["revindex", length - index],
      ["revindex0", length - index - 1],
      ["first", index === 0],
      ["last", index === length - 1],
      ["length", length],
      ["previtem", items[index - 1]],
      ["nextitem", items[index + 1]],
      ["cycle", (args) => args[index % args.length]],
    ]),
  );
}
