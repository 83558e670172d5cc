/** The switch that makes this page draft. An answer never waits for the download. */
import { DeviceDrafter, type DeviceOptions } from "../sdk/device.ts";
import type { Model, Outrider } from "../sdk/index.ts";

export class DeviceSwitch {
  readonly #state: HTMLElement;
  #device: DeviceDrafter | undefined;
  #isReady = false;

  constructor(state: HTMLElement) {
    this.#state = state;
  }

  get isReady(): boolean {
    return this.#isReady;
  }

  async turnOn(options: DeviceOptions, { id, drafter }: Model): Promise<void> {
    this.turnOff();
    const device = new DeviceDrafter({ ...options, model: id, workerURL: "/device-worker.js" });
    this.#device = device;
    this.#state.textContent = `downloading ${Math.ceil(drafter!.download_bytes / 2 ** 20)} MB…`;
    try {
      this.#state.textContent = `on ${(await device.ready).provider === "wasm" ? "WASM" : "WebGPU"}`;
      this.#isReady = true;
    } catch (error) {
      if (this.#device !== device) return;
      this.turnOff();
      throw error;
    }
  }

  turnOff(): void {
    this.#device?.close();
    this.#device = undefined;
    this.#isReady = false;
    this.#state.textContent = "";
  }

  /** Runs `answer`. A device drafts only for a session, so with the switch on it gets a temporary one. */
  async during<T>(client: Outrider, answer: (session?: string) => Promise<T>): Promise<T> {
    if (!this.#device) return answer();
    const session = await client.sessions.create();
    const attached = this.#device.attach(session).catch(() => {});
    if (this.#isReady) await attached;
    return answer(session.id).finally(() => session.delete().catch(() => {}));
  }
}
