/** Reads the memory of the edge's isolate through V8's inspector. Local workerd sets it no limit. */
import { once } from "node:events";

interface HeapUsage {
  usedSize: number;
  totalSize: number;
  embedderHeapUsedSize?: number;
  backingStorageSize?: number;
}

export class IsolateInspector implements Disposable {
  readonly #socket: WebSocket;
  readonly #calls = new Map<number, (result: unknown) => void>();
  #nextId = 0;

  static async connect(url: string): Promise<IsolateInspector> {
    const socket = new WebSocket(url);
    await once(socket, "open");
    return new IsolateInspector(socket);
  }

  private constructor(socket: WebSocket) {
    this.#socket = socket;
    socket.addEventListener("message", ({ data }) => {
      const { id, result } = JSON.parse(data);
      this.#calls.get(id)?.(result);
      this.#calls.delete(id);
    });
  }

  /** The JavaScript heap and its array buffers, garbage included. WASM memory is not in it. */
  async heapBytes(): Promise<number> {
    const usage = (await this.call("Runtime.getHeapUsage")) as HeapUsage;
    return usage.usedSize + (usage.embedderHeapUsedSize ?? 0) + (usage.backingStorageSize ?? 0);
  }

  /** The same, once the garbage has been collected. */
  async liveBytes(): Promise<number> {
    await this.call("HeapProfiler.collectGarbage");
    return this.heapBytes();
  }

  [Symbol.dispose](): void {
    this.#socket.close();
  }

  call(method: string): Promise<unknown> {
    const id = ++this.#nextId;
    this.#socket.send(JSON.stringify({ id, method }));
    return new Promise((resolve) => this.#calls.set(id, resolve));
  }
}
