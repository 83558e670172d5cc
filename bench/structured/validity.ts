/** Checks a model's constrained answers with Ajv, and that drafts and streaming change none of them. */
import { sum } from "../../core/util/statistics.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { MODES, startRig } from "../live/rig.ts";
import { firstModel, type Server } from "../peers/chat-client.ts";
import type { Report } from "../report.ts";
import { askForCall, askForJson, readSchemaCases, readToolCases, takeEvenly } from "./cases.ts";
import { haveSameText, type Reply, requestReply } from "./reply.ts";

export interface ValidityFlags extends EngineFlags {
  schemas: string;
  tools: string;
  count: number;
  maxTokens: number;
}

type Validate = (schema: object, text: string) => boolean;

interface Trial {
  request: object;
  isValid(reply: Reply): boolean;
}

/** Every other request is greedy. */
const TEMPERATURES = [0, 0.8];

export async function* validity(flags: ValidityFlags): AsyncGenerator<Report> {
  const validate = await loadValidator();
  const answers = takeEvenly(readSchemaCases(flags.schemas), flags.count).map(
    (one): Trial => ({
      request: askForJson(one),
      isValid: ({ content }) => validate(one.schema, content),
    }),
  );
  const calls = takeEvenly(readToolCases(flags.tools), flags.count).map(
    (one): Trial => ({
      request: askForCall(one),
      isValid: ({ calls: [call, ...more] }) => {
        const tool = one.tools.find((tool) => tool.function.name === call?.name);
        return !!tool && more.length === 0 && validate(tool.function.parameters, call!.arguments);
      },
    }),
  );
  await using rig = await startRig(flags);
  const server = { name: "Outrider", url: rig.url };
  const shared = { model: await firstModel(server), max_tokens: flags.maxTokens };
  yield {
    title: `Constrained answers of up to ${flags.maxTokens} tokens, at temperatures ${TEMPERATURES.join(" and ")}`,
    rows: [
      { kind: "json_schema", ...(await runTrials(server, shared, answers)) },
      { kind: "forced call", ...(await runTrials(server, shared, calls)) },
    ],
  };
}

async function runTrials(
  server: Server,
  shared: object,
  trials: Trial[],
): Promise<Report["rows"][number]> {
  const results: { reply: Reply; isValid: boolean; isSame: boolean }[] = [];
  for (const [seed, trial] of trials.entries()) {
    const temperature = TEMPERATURES[seed % TEMPERATURES.length];
    const ask = (mode: keyof typeof MODES, stream: boolean): Promise<Reply> => {
      const speculation = { ...MODES[mode], learn: false };
      return requestReply(
        server,
        { ...shared, ...trial.request, seed, temperature, speculation },
        stream,
      );
    };
    const reply = await ask("on", false).catch(ignoreRefusal);
    if (!reply) continue;
    const others = await Promise.all([ask("off", false), ask("on", true)]);
    const isSame = others.every((other) => haveSameText(reply, other));
    const isValid = reply.isFinished && trial.isValid(reply);
    if (reply.isFinished && !isValid) console.error(`Invalid: ${JSON.stringify(reply)}`);
    results.push({ reply, isValid, isSame });
  }
  const finished = results.map(({ reply }) => reply).filter((reply) => reply.isFinished);
  return {
    requests: trials.length,
    refused: trials.length - results.length,
    finished: finished.length,
    valid: results.filter(({ isValid }) => isValid).length,
    same_text: `${results.filter(({ isSame }) => isSame).length}/${results.length}`,
    tokens_per_step: sum(finished.map((one) => one.tokens)) / sum(finished.map((one) => one.steps)),
  };
}

function ignoreRefusal(error: Error): undefined {
  if (!/ answered 400 /.test(error.message)) throw error;
  console.error(error.message);
}

/** Ajv is only a development dependency, since nothing that serves needs it. */
async function loadValidator(): Promise<Validate> {
  const [{ Ajv }, formats] = await Promise.all([import("ajv"), import("ajv-formats")]).catch(() => {
    throw new Error("This benchmark needs Ajv: npm install ajv ajv-formats");
  });
  return (schema, text) => {
    // Schemas of every draft are read as draft 7, whose `id` keyword Ajv would otherwise refuse.
    const ajv = new Ajv({ strict: false, validateSchema: false, meta: false, logger: false });
    formats.default.default(ajv.removeKeyword("id"));
    try {
      return ajv.validate(schema, JSON.parse(text));
    } catch (error) {
      console.error(`Ajv: ${error}`);
      return false;
    }
  };
}
