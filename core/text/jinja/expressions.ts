/** Evaluates a template's expressions. */
import { applyFilter } from "./filters.ts";
import { getAttribute, getItem, getSlice } from "./members.ts";
import { applyTest, OPERATORS } from "./operators.ts";
import type { Argument, Call, Expression, Identifier, Member } from "./syntax.ts";
import { Float, isTrue, type Keywords, Tuple, toList, toText, type Value } from "./values.ts";

/** Variables. Those that are not set here are looked up in the enclosing scope. */
export class Scope {
  readonly variables: Keywords;
  readonly #parent: Scope | undefined;

  constructor(parent: Scope | undefined, variables: Keywords = new Map()) {
    this.#parent = parent;
    this.variables = variables;
  }

  get(name: string): Value {
    return this.variables.has(name) ? this.variables.get(name) : this.#parent?.get(name);
  }
}

export function evaluate(node: Expression, scope: Scope): Value {
  switch (node.type) {
    case "Identifier":
      return scope.get(node.value);
    case "StringLiteral":
    case "IntegerLiteral":
      return node.value;
    case "FloatLiteral":
      return new Float(node.value);
    case "ArrayLiteral":
      return node.value.map((item) => evaluate(item, scope));
    case "TupleLiteral":
      return Tuple.from(node.value, (item) => evaluate(item, scope));
    case "ObjectLiteral":
      return new Map(Array.from(node.value, ([k, v]) => [evaluate(k, scope), evaluate(v, scope)]));
    case "MemberExpression":
      return evaluateMember(node, scope);
    case "CallExpression":
      return evaluateCall(node, scope);
    case "FilterExpression":
      return evaluateFilter(node.filter, evaluate(node.operand, scope), scope);
    case "TestExpression":
      return applyTest(node.test.value, evaluate(node.operand, scope)) !== node.negate;
    case "SelectExpression":
      return isTrue(evaluate(node.test, scope)) ? evaluate(node.lhs, scope) : undefined;
    case "Ternary":
      return evaluate(
        isTrue(evaluate(node.condition, scope)) ? node.trueExpr : node.falseExpr,
        scope,
      );
    case "UnaryExpression": {
      const [{ value: operator }, value] = [node.operator, evaluate(node.argument, scope)];
      return operator === "not" ? !isTrue(value) : OPERATORS[operator]!(0, value);
    }
    case "BinaryExpression": {
      const [{ value: operator }, left] = [node.operator, evaluate(node.left, scope)];
      if (operator === "and") return isTrue(left) ? evaluate(node.right, scope) : left;
      if (operator === "or") return isTrue(left) ? left : evaluate(node.right, scope);
      return OPERATORS[operator]!(left, evaluate(node.right, scope));
    }
  }
}

/** `caller` is the body of a `{% call %}` block. */
export function evaluateCall({ callee, args }: Call, scope: Scope, caller?: Value): Value {
  const callable = evaluate(callee, scope);
  if (typeof callable !== "function") throw new Error(`${describe(callee)} cannot be called.`);
  const [positional, keywords] = evaluateArguments(args, scope);
  if (caller) keywords.set("caller", caller);
  return callable(positional, keywords);
}

export function evaluateFilter(filter: Identifier | Call, value: Value, scope: Scope): Value {
  if (filter.type === "Identifier") return applyFilter(filter.value, value, [], new Map());
  const name = (filter.callee as Identifier).value;
  return applyFilter(name, value, ...evaluateArguments(filter.args, scope));
}

function evaluateArguments(args: readonly Argument[], scope: Scope): [Value[], Keywords] {
  const [positional, keywords]: [Value[], Keywords] = [[], new Map()];
  for (const arg of args) {
    if (arg.type === "KeywordArgumentExpression") {
      keywords.set(arg.key.value, evaluate(arg.value, scope));
    } else if (arg.type === "SpreadExpression") {
      positional.push(...toList(evaluate(arg.argument, scope)));
    } else if (arg.type === "KeywordSpreadExpression") {
      const dict = evaluate(arg.argument, scope);
      for (const key of toList(dict)) keywords.set(toText(key), getItem(dict, key));
    } else {
      positional.push(evaluate(arg, scope));
    }
  }
  return [positional, keywords];
}

function evaluateMember({ object, property, computed }: Member, scope: Scope): Value {
  const value = evaluate(object, scope);
  if (value === undefined) throw new Error(`${describe(object)} is undefined.`);
  if (property.type === "SliceExpression") {
    const bound = (node: Expression | undefined): Value => node && evaluate(node, scope);
    return getSlice(value, bound(property.start), bound(property.stop), bound(property.step));
  }
  if (!computed && property.type === "Identifier") return getAttribute(value, property.value);
  return getItem(value, evaluate(property, scope));
}

/** Names an expression in an error. It quotes the template only, never a user's text. */
function describe(node: Member["property"]): string {
  if (node.type === "MemberExpression")
    return `${describe(node.object)}.${describe(node.property)}`;
  return "value" in node && typeof node.value !== "object" ? String(node.value) : "(…)";
}
