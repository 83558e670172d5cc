/** A Dispatcher's part in device drafting: it carries frames between a backend and a session's device. */

import type { Job, TokenStream } from "../../dispatch/answer.ts";
import type { DispatcherCore } from "../../dispatch/dispatcher-core.ts";
import type { SequenceHandle, SequenceObserver } from "../../dispatch/extensions.ts";
import type { DownFrame } from "../../protocol/frames.ts";
import type { Generation } from "../../protocol/generation.ts";
import type { DeviceNews, ToDevice } from "./device-frames.ts";

export interface DeviceEvent {
  type: "device";
  frame: ToDevice;
}

/** An answer's stream that also carries frames for a device, once it has been told of one. */
export interface DeviceStream extends TokenStream<DeviceEvent> {
  tellOfDevice(news: DeviceNews): void;
}

/** Opens an answer that a device may join or leave at any time. */
export async function openForDevice(dispatcher: DispatcherCore, job: Job): Promise<DeviceStream> {
  let relay: DeviceRelay | undefined;
  const stream = await dispatcher.open<DeviceEvent>(job, (sequence) => {
    relay = new DeviceRelay(sequence, job.generation.speculation);
    return relay;
  });
  return { ...stream, tellOfDevice: (news) => relay?.receiveNews(news) };
}

class DeviceRelay implements SequenceObserver {
  readonly #sequence: SequenceHandle<DeviceEvent>;
  readonly #speculation: Generation["speculation"];
  #isPresent = false;

  constructor(sequence: SequenceHandle<DeviceEvent>, speculation: Generation["speculation"]) {
    this.#sequence = sequence;
    this.#speculation = speculation;
  }

  receive(frame: DownFrame): void {
    if (!this.#isPresent) return;
    if (frame.type === "opened") this.#announce();
    if (frame.type === "commit")
      this.#emit({ type: "commit", tokens: frame.commit.tokens, want: frame.deviceWant });
    if (frame.type === "forecast")
      this.#emit({ type: "forecast", at: frame.at, tokens: frame.tokens, score: frame.score });
  }

  receiveNews(news: DeviceNews): void {
    if (news.type === "draft") {
      this.#sequence.send({ ...news, fromDevice: true });
      return;
    }
    this.#isPresent = news.isPresent && this.#speculation.maxNodes > 0;
    this.#announce();
  }

  /** A device is sent the request's own tokens, and never what the datastore holds. */
  #announce(): void {
    const { subject, output } = this.#sequence;
    if (!subject) return;
    const { prompt, seed, choice, temperature } = subject;
    if (this.#isPresent) {
      const text = { prompt: [...prompt], output: [...output] };
      const speculation = this.#speculation;
      this.#emit({ type: "open", ...text, speculation, seed, choice, temperature });
    }
    this.#sequence.send({ type: "device", isPresent: this.#isPresent });
  }

  #emit(frame: ToDevice): void {
    this.#sequence.emit({ type: "device", frame });
  }
}
