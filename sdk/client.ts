import { Chat } from "./chat.ts";
import { Completions } from "./completions.ts";
import { type ClientOptions, Http, type RequestOptions } from "./http.ts";
import { Session } from "./session.ts";
import type * as api from "./types.ts";

/**
 * The client, for Node, browsers and Workers.
 *
 * @example
 * const client = new Outrider({ baseURL: "https://api.example.com", apiKey });
 * const answer = await client.chat.create({ messages: [{ role: "user", content: "Hello" }] });
 */
export class Outrider {
  readonly chat: Chat;
  readonly completions: Completions<api.CompletionParams, api.Completion, api.CompletionChunk>;
  readonly sessions: Sessions;
  readonly datastore: Datastore;
  readonly #http: Http;

  constructor(options: ClientOptions = {}) {
    this.#http = new Http(options);
    this.chat = new Chat(this.#http);
    this.completions = new Completions(this.#http, "/completions");
    this.sessions = new Sessions(this.#http);
    this.datastore = new Datastore(this.#http);
  }

  async models(options?: RequestOptions): Promise<api.Model[]> {
    const call = { ...options, method: "GET", path: "/models" } as const;
    return (await this.#http.json<{ data: api.Model[] }>(call)).data;
  }
}

/** Creates and opens sessions. */
class Sessions {
  readonly #http: Http;

  constructor(http: Http) {
    this.#http = http;
  }

  async create(body: api.Lifetime = {}, options?: RequestOptions): Promise<Session> {
    const call = { ...options, method: "POST", path: "/sessions", body } as const;
    return this.open((await this.#http.json<api.SessionState>(call)).id);
  }

  /** Returns a handle to an existing session, without sending a request. */
  open(id: string): Session {
    return new Session(this.#http, id);
  }
}

/** The text that a tenant's drafts come from. `model` is optional where the pool has one. */
class Datastore {
  readonly #http: Http;

  constructor(http: Http) {
    this.#http = http;
  }

  add(body: api.DocumentsParams, options?: RequestOptions): Promise<api.AddedDocuments> {
    const path = "/datastore/documents";
    return this.#http.json({ ...options, method: "POST", path, body, isUnsafeToRepeat: true });
  }

  stats({ model }: api.ModelParam = {}, options?: RequestOptions): Promise<api.DatastoreStats> {
    return this.#http.json({ ...options, method: "GET", path: datastorePath(model) });
  }

  clear({ model }: api.ModelParam = {}, options?: RequestOptions): Promise<api.DatastoreStats> {
    return this.#http.json({ ...options, method: "DELETE", path: datastorePath(model) });
  }
}

function datastorePath(model: string | undefined): string {
  return model === undefined ? "/datastore" : `/datastore?${new URLSearchParams({ model })}`;
}
