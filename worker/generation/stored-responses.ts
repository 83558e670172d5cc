/** Responses that are kept under their id. Each is a session of one turn, in an object of its own. */
import { readSettings } from "../../core/config/settings.ts";
import type { Job } from "../../core/dispatch/answer.ts";
import { type Outcome, OutriderError, unwrap } from "../../core/protocol/errors.ts";
import { getSession } from "../../durable-objects/common/directory.ts";
import type { Session, TurnHandle } from "../../durable-objects/session/session.ts";
import type { Reply, StoredResponses } from "../apis/adapter.ts";
import type { AppContext } from "../context.ts";
import { checkScope } from "../middleware/authenticate.ts";
import { openTurn, respond } from "./respond.ts";

/** One caller's stored responses. An object's name has the tenant, so no other's can be found. */
export class ResponseStore implements StoredResponses {
  readonly #c: AppContext;

  constructor(c: AppContext) {
    this.#c = c;
  }

  /** Generates a response and keeps it. If the client leaves first, it is stopped and erased. */
  async create(reply: Reply, job: Job, isStreamed: boolean): Promise<Response> {
    const c = this.#c;
    const session = this.#open(reply.id);
    const ttlMs = 1000 * readSettings(c.env).OUTRIDER_SESSION_TTL_SECONDS;
    const abandon = (): void => c.executionCtx.waitUntil(session.abandon());
    try {
      const turn = unwrap(
        await session.createWithTurn(ttlMs, { job, reply: JSON.stringify(reply) }),
      );
      c.req.raw.signal.addEventListener("abort", abandon);
      const answers = await openTurn(c, reply.id, turn);
      const cancel = (): void => {
        answers.cancel();
        abandon();
      };
      return await respond(c, reply, { ...answers, cancel }, isStreamed);
    } catch (error) {
      abandon();
      throw error;
    }
  }

  async find(id: string, param?: string): Promise<TurnHandle> {
    return unwrapFound(await this.#open(id, param).find(undefined), param);
  }

  async delete(id: string): Promise<void> {
    unwrapFound(await this.#open(id).delete());
  }

  async readConversation(
    id: string,
    param: string,
  ): ReturnType<StoredResponses["readConversation"]> {
    const { reply } = await this.#findCompleted(id, param);
    const { messages } = unwrapFound(await this.#open(id).view(), param);
    return { reply: JSON.parse(reply), messages };
  }

  async readOutputs(id: string, param: string): ReturnType<StoredResponses["readOutputs"]> {
    const turn = await this.#findCompleted(id, param);
    return { reply: JSON.parse(turn.reply), outputs: await openTurn(this.#c, id, turn) };
  }

  async #findCompleted(id: string, param: string): Promise<TurnHandle> {
    const turn = await this.find(id, param);
    if (turn.state === "completed") return turn;
    throw turn.state === "running"
      ? new OutriderError("turn_in_progress", `${param}: ${id} has not ended yet.`, param)
      : new OutriderError("invalid_request", `${param}: ${id} failed.`, param);
  }

  #open(id: string, param?: string): DurableObjectStub<Session> {
    checkScope(this.#c, undefined);
    if (!/^resp_[0-9a-f]{32}$/.test(id)) throw noSuchResponse(param);
    return getSession(this.#c.env, this.#c.var.caller.tenant, id);
  }
}

function unwrapFound<T>(outcome: Outcome<T>, param?: string): T {
  if ("failure" in outcome && outcome.failure.code === "session_not_found")
    throw noSuchResponse(param);
  return unwrap(outcome);
}

function noSuchResponse(param: string | undefined): OutriderError {
  const message = "There is no such response. It may have expired, or been made with store: false.";
  return new OutriderError("not_found", param ? `${param}: ${message}` : message, param);
}
