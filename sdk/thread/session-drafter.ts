/** Drafts for sessions over their sockets, with the code that a Dispatcher drafts with. */

import { DraftQueue } from "../../core/dispatch/draft-queue.ts";
import { SequenceDrafter } from "../../core/dispatch/sequence-drafter.ts";
import {
  CLOSED,
  DEVICE_PROTOCOL,
  type FromDevice,
  type ToDevice,
  toDevice,
} from "../../core/modes/device/device-frames.ts";
import type { DraftModel } from "../../core/modes/draft-model/draft-model.ts";
import { DraftModelRefiners } from "../../core/modes/draft-model/draft-model-refiners.ts";
import { readManifest } from "../../core/modes/draft-model/drafter-files.ts";
import { systemClock as clock } from "../../core/util/clock.ts";
import { OnnxDraftModel, PACES } from "../../wasm/draft-model/onnx-draft-model.ts";
import { Drafter } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import type { DeviceOptions, Provider } from "../device-thread.ts";
import { OutriderError } from "../errors.ts";
import { backOff, Http } from "../http.ts";
import { sessionPath } from "../stream.ts";
import { createReader, findModel, openGraphs } from "./downloads.ts";
import { FrameSocket } from "./frame-socket.ts";
import { drafterKernel, samplerKernel } from "./kernels.ts";

interface Attachment {
  socket: FrameSocket<ToDevice, FromDevice>;
  turn?: { drafter: SequenceDrafter; output: number[] };
}

const MAX_CACHES = 4;
const RECONNECTIONS = 8;

export class SessionDrafter {
  readonly provider: Provider;
  readonly #http: Http;
  readonly #refiners: DraftModelRefiners;
  readonly #ngram = new Drafter(new Heap(drafterKernel));
  readonly #queue = new DraftQueue(async () => {}, clock);
  readonly #attachments = new Map<string, Attachment>();

  static async load(options: DeviceOptions): Promise<SessionDrafter> {
    const http = new Http(options);
    const { id, drafter } = await findModel(http, options.model);
    if (!drafter)
      throw new OutriderError(`${id} has no draft model: its backends need --draft-model.`);
    const read = createReader(http, `/drafters/${drafter.digest}`);
    const shape = await readManifest(read);
    const { provider, runners } = await openGraphs(http, options.provider, {
      read,
      graphs: ["device.onnx"],
    });
    const runner = runners[0]!;
    const draftModel = new OnnxDraftModel({
      runner,
      shape,
      samplerKernel,
      clock,
      maxCaches: MAX_CACHES,
      pace: PACES[provider],
    });
    return new SessionDrafter(http, provider, draftModel);
  }

  constructor(http: Http, provider: Provider, draftModel: DraftModel) {
    this.#http = http;
    this.provider = provider;
    this.#refiners = new DraftModelRefiners({ find: () => draftModel });
  }

  async attach(session: string, apiKey = this.#http.apiKey): Promise<void> {
    const { baseURL, maxRetries } = this.#http;
    const http = new Http({ baseURL, apiKey, maxRetries });
    try {
      await this.#connect(session, http, 0);
    } catch (error) {
      this.detach(session);
      // A socket never says why it was refused, and a plain request does.
      await http.json({ method: "GET", path: sessionPath(session) });
      throw error;
    }
  }

  detach(session: string): void {
    this.#attachments.get(session)?.socket.close();
    this.#attachments.delete(session);
  }

  async #connect(session: string, http: Http, failures: number): Promise<void> {
    const retry = async (count: number): Promise<void> => {
      await backOff(count, undefined);
      if (this.#attachments.get(session) === attachment)
        await this.#connect(session, http, count + 1);
    };
    const attachment: Attachment = {
      socket: new FrameSocket({
        http,
        path: `${sessionPath(session)}/device`,
        protocol: DEVICE_PROTOCOL,
        schema: toDevice,
        onFrame: (frame) => this.#receive(attachment, frame),
        onClose: (code) => {
          this.#receive(attachment, { type: "end" });
          if (!Object.values(CLOSED).includes(code)) retry(0).catch(() => this.detach(session));
          else if (this.#attachments.get(session) === attachment) this.detach(session);
        },
      }),
    };
    this.detach(session);
    this.#attachments.set(session, attachment);
    await attachment.socket.opened.catch((error) => {
      if (failures === 0 || failures >= RECONNECTIONS) throw error;
      return retry(failures);
    });
  }

  #receive(attachment: Attachment, frame: ToDevice): void {
    const { turn } = attachment;
    if (frame.type === "open" || frame.type === "end") {
      turn?.drafter.close();
      attachment.turn = frame.type === "open" ? this.#begin(attachment, frame) : undefined;
    } else if (turn && frame.type === "commit") {
      turn.output.push(...frame.tokens);
      turn.drafter.commit(frame.tokens, [], frame.want);
    } else if (turn && frame.type === "forecast") {
      turn.drafter.receive(frame);
    }
  }

  #begin({ socket }: Attachment, frame: Extract<ToDevice, { type: "open" }>): Attachment["turn"] {
    const { output, speculation: settings } = frame;
    const subject = { ...frame, prediction: [] };
    const sequence = { tenant: "", model: "", settings, subject, output };
    const drafter = new SequenceDrafter(sequence, {
      queue: this.#queue,
      openNgram: () => this.#ngram.open(subject),
      refiners: this.#refiners,
      onError: (error) => console.warn("The draft model failed.", error),
      send: (draft) => socket.send({ type: "draft", ...draft }),
    });
    return { drafter, output };
  }
}
