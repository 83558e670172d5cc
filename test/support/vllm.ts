/** A stand-in for vLLM with Outrider's plugin: its HTTP stream, and its side of the draft socket. */
import { once } from "node:events";
import { createServer } from "node:http";
import { connect } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { json } from "node:stream/consumers";
import { setImmediate as nextTurn } from "node:timers/promises";
import { loadKernel } from "../../gpu-backend/built.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { seeded } from "./random.ts";
import { scratch } from "./scratch.ts";
import { letter, VOCAB_SIZE } from "./tiny-tokenizer.ts";

const WIDTH = 4;

/** The options of `backend` or `stack`, for one that runs beside `server`. */
export const vllmFlags = ({ url, socket }, model) => ({
  engine: "vllm",
  model,
  vllmUrl: url,
  vllmSocket: socket,
  threads: undefined,
  kvCacheMb: undefined,
});

export async function findFreePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

const decodeMask = (text) => new Uint32Array(Uint8Array.from(Buffer.from(text, "base64")).buffer);

/** Its model mostly goes round " a" to " f". Each request runs alone, as in a batch of one. */
export class StandInVllm {
  socket = join(scratch(), "drafts.sock");
  identity = { dtype: "float32" };
  hasPlugin = true;
  /** The bodies that it was sent, and how many of them are being answered. */
  requests = [];
  running = 0;
  /** Tests replace these. The first is awaited before each step, with the answer's length. */
  beforeStep = nextTurn;
  missesReply = () => false;
  isBroken = () => false;
  #sampler = new Sampler(loadKernel("sampler"), VOCAB_SIZE);
  #server = createServer((request, response) => this.#route(request, response));
  #port = 0;

  async start() {
    await once(this.#server.listen(this.#port, "127.0.0.1"), "listening");
    this.#port = this.#server.address().port;
    this.url = `http://127.0.0.1:${this.#port}`;
    return this;
  }

  stop() {
    this.#server.close();
    this.#server.closeAllConnections();
  }

  async #route(request, response) {
    const models = { data: [{ id: "served", root: "/models/tiny", max_model_len: 4096 }] };
    if (request.method === "GET") return response.end(JSON.stringify(models));
    const body = await json(request);
    this.requests.push(body);
    this.running++;
    const plugin = this.#connectPlugin();
    for await (const tokens of this.#generate(body, plugin)) {
      if (response.destroyed) break;
      const logprobs = {
        token_logprobs: tokens.map(() => -3),
        top_logprobs: tokens.map((token) => ({ [`token_id:${token}`]: -3, "token_id:65": -1 })),
      };
      response.write(`data: ${JSON.stringify({ choices: [{ token_ids: tokens, logprobs }] })}\n\n`);
    }
    plugin.close();
    this.running--;
    response.end("data: [DONE]\n\n");
  }

  #connectPlugin() {
    const socket = connect(this.socket);
    const lines = createInterface(socket)[Symbol.asyncIterator]();
    const send = (message) => socket.write(`${JSON.stringify(message)}\n`);
    send({ protocol: 1, vocab_size: VOCAB_SIZE, wait_ms: 1000, identity: this.identity });
    return {
      close: () => socket.destroy(),
      async ask(report) {
        send({ width: WIDTH, reports: [report] });
        const { value } = await lines.next().catch(() => ({}));
        return value && JSON.parse(value).drafts[0];
      },
    };
  }

  async *#generate({ prompt, max_tokens, stop_token_ids, vllm_xargs }, plugin) {
    if (!this.hasPlugin) return yield [letter("a")];
    const args = JSON.parse(vllm_xargs.outrider);
    const tokens = [...prompt];
    const end = prompt.length + max_tokens;
    const length = () => tokens.length - args.prompt_length;
    let draft = { tokens: [], masks: [args.mask] };
    while (tokens.length < end) {
      await this.beforeStep(length());
      const start = tokens.length;
      for (let depth = 0; depth === 0 || tokens.at(-1) === draft.tokens[depth - 1]; depth++)
        tokens.push(this.#sample(args, tokens.at(-1), length(), draft.masks?.[depth]));
      const tail = tokens.slice(args.prompt_length).slice(-2 * WIDTH);
      const report = { tag: args.tag, length: length(), tail };
      draft = (!this.missesReply(length()) && (await plugin.ask(report))) || { tokens: [] };
      const run = tokens.slice(start, end);
      yield run;
      if (run.some((token) => stop_token_ids.includes(token))) return;
    }
  }

  #sample({ sampling, mask: firstMask, retry_token }, last, position, mask) {
    if ((firstMask && !mask) || this.isBroken(position)) return retry_token;
    const { logits } = this.#sampler;
    const random = seeded(last + 1);
    for (let token = 0; token < VOCAB_SIZE; token++) logits[token] = random();
    const place = last - letter("a");
    logits[letter("a") + (place >= 0 && place < 5 ? place + 1 : 0)] = 7;
    for (const [token, bias] of sampling.logit_bias) logits[token] += bias;
    if (mask) this.#sampler.applyMask(decodeMask(mask));
    const { top_k: topK, top_p: topP, min_p: minP } = sampling;
    return this.#sampler.sample({ ...sampling, topK, topP, minP }, position) ?? retry_token;
  }
}
