/** Reads the memory of the edge's isolate through V8's inspector. Local workerd sets it no limit. */
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";

const POKE_MS = 100;

interface HeapUsage {
  usedSize: number;
  embedderHeapUsedSize?: number;
  backingStorageSize?: number;
}

export class IsolateInspector implements Disposable {
  readonly #socket: WebSocket;
  readonly #edgeUrl: string;
  readonly #calls = new Map<number, (result: unknown) => void>();
  #nextId = 0;

  static async connect(edge: { url: string; inspectorUrl?: string }): Promise<IsolateInspector> {
    const socket = new WebSocket(edge.inspectorUrl!);
    await once(socket, "open");
    return new IsolateInspector(socket, edge.url);
  }

  private constructor(socket: WebSocket, edgeUrl: string) {
    this.#edgeUrl = edgeUrl;
    this.#socket = socket;
    socket.addEventListener("message", ({ data }) => {
      const { id, result } = JSON.parse(data);
      this.#calls.get(id)?.(result);
      this.#calls.delete(id);
    });
  }

  /** The JavaScript heap and its array buffers, garbage included. WASM memory is not in it. */
  async heapBytes(): Promise<number> {
    const usage = (await this.#call("Runtime.getHeapUsage")) as HeapUsage;
    return usage.usedSize + (usage.embedderHeapUsedSize ?? 0) + (usage.backingStorageSize ?? 0);
  }

  /** The same as `heapBytes`, after a garbage collection. */
  async liveBytes(): Promise<number> {
    let isCollected = false;
    const collected = this.#call("HeapProfiler.collectGarbage").then(() => {
      isCollected = true;
    });
    // workerd runs the collection only as it handles a request.
    while (!isCollected) {
      await (await fetch(`${this.#edgeUrl}/healthz`)).text();
      await Promise.race([collected, sleep(POKE_MS)]);
    }
    return this.heapBytes();
  }

  [Symbol.dispose](): void {
    this.#socket.close();
  }

  #call(method: string): Promise<unknown> {
    const id = ++this.#nextId;
    this.#socket.send(JSON.stringify({ id, method }));
    return new Promise((resolve) => this.#calls.set(id, resolve));
  }
}

/** The WASM memory of the drafter, of sorts and of ONNX Runtime, as the edge reports it. */
export async function wasmBytes(edgeUrl: string): Promise<number> {
  const metrics = await (await fetch(`${edgeUrl}/metrics`)).text();
  return Number(/^outrider_dispatcher_wasm_bytes\S* (\d+)/m.exec(metrics)![1]);
}
