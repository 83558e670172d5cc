import type { Failure } from "../../../core/protocol/errors.ts";

/** A backend names fields as the chat API does. This gives an error another API's name for its field. */
export function renameParam(failure: Failure, names: ReadonlyMap<string, string>): Failure {
  const { param = "", message } = failure;
  const name = names.get(param);
  if (name === undefined) return failure;
  const renamed = message.startsWith(`${param}:`) ? name + message.slice(param.length) : message;
  return { ...failure, param: name, message: renamed };
}
