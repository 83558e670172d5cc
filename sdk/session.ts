import { Chat } from "./chat.ts";
import { Completions } from "./completions.ts";
import type { Http, RequestOptions } from "./http.ts";
import { resumeCall, sessionPath, streamChunks } from "./stream.ts";
import type * as api from "./types.ts";

/**
 * A conversation that the server remembers. Send only the new turn.
 *
 * @example
 * const session = await client.sessions.create();
 * await session.chat.create({ messages: [{ role: "user", content: "Hello" }] });
 */
export class Session {
  readonly id: string;
  readonly chat: Chat;
  readonly completions: Completions<api.CompletionParams, api.Completion, api.CompletionChunk>;
  readonly #http: Http;

  constructor(http: Http, id: string) {
    this.id = id;
    this.chat = new Chat(http, id);
    this.completions = new Completions(http, "/completions", id);
    this.#http = http;
  }

  /** The transcript, and the state of the last turn. */
  get(options?: RequestOptions): Promise<api.SessionState> {
    return this.#http.json({ ...options, method: "GET", path: sessionPath(this.id) });
  }

  /** Streams the last turn from its start, finished or not, as a page needs after a reload. */
  replay(options?: RequestOptions): AsyncGenerator<api.ChatChunk | api.CompletionChunk> {
    return streamChunks(this.#http, { ...options, ...resumeCall(this.id, undefined) }, this.id);
  }

  /** Creates a token that a browser can use as its `apiKey`, for this session alone. */
  createToken(body: api.TokenParams = {}, options?: RequestOptions): Promise<api.SessionToken> {
    const path = `${sessionPath(this.id)}/tokens`;
    return this.#http.json({ ...options, method: "POST", path, body });
  }

  async delete(options?: RequestOptions): Promise<void> {
    await this.#http.json({ ...options, method: "DELETE", path: sessionPath(this.id) });
  }
}
