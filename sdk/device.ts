import { type DeviceOptions, DeviceThread, type Provider } from "./device-thread.ts";

export type { DeviceOptions, Provider };

/**
 * Drafts for sessions on this device, with the server's draft model. It changes how soon an answer
 * comes and never what it says, so nothing has to wait for it.
 *
 * @example
 * const device = new DeviceDrafter({ baseURL, apiKey });
 * device.attach(session).catch(console.warn);
 * for await (const chunk of session.chat.stream({ messages })) show(chunk);
 */
export class DeviceDrafter {
  /** Resolves once the model is downloaded and running. */
  readonly ready: Promise<{ provider: Provider }>;
  readonly #thread: DeviceThread;

  constructor({ workerURL, ...options }: DeviceOptions = {}) {
    this.#thread = new DeviceThread(workerURL);
    this.ready = this.#thread.call("loadDrafter", options);
    // `attach` reports the failure too, so `ready` need not be awaited.
    this.ready.catch(() => {});
  }

  /**
   * Resolves once this device drafts for the session, which may be in the middle of an answer. It
   * reconnects by itself. `apiKey` is for a session that has a token of its own.
   */
  async attach(session: { id: string }, { apiKey }: { apiKey?: string } = {}): Promise<void> {
    await this.ready;
    await this.#thread.call("attach", session.id, apiKey);
  }

  async detach(session: { id: string }): Promise<void> {
    await this.ready;
    await this.#thread.call("detach", session.id);
  }

  /** Frees the model. Answers carry on without it. */
  close(): void {
    this.#thread.close();
  }
}
