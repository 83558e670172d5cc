/** What to paste into a shell to point each kind of client at a server. docs/agents.md has more. */

export interface Server {
  url: string;
  /** These are unknown if no backend was started here. */
  model: string | undefined;
  contextLength: number | undefined;
}

/** A coding agent's instructions and tools take about 10,000 tokens, before any conversation. */
const AGENT_CONTEXT = 16_384;
const KEY_VARIABLE = "OUTRIDER_API_KEY";

/** A key is never printed: the commands read it from a variable. */
export function describeClients(server: Server, hasKeys: boolean): string {
  const { contextLength, model = "MODEL" } = server;
  const url = server.url.replace(/\/\/(0\.0\.0\.0|\[::\]):/, "//localhost:");
  const target = { url, model, contextLength };
  // The SDKs insist on some key, even for a server that needs none.
  const key = hasKeys ? `"$${KEY_VARIABLE}"` : "none";
  const body = { model, messages: [{ role: "user", content: "Why is the sky blue?" }] };
  const curl = [
    `curl ${url}/v1/chat/completions -H 'content-type: application/json'`,
    ...(hasKeys ? [`-H "authorization: Bearer $${KEY_VARIABLE}"`] : []),
    `-d ${quoteForShell(JSON.stringify(body))}`,
  ];
  const commands: [title: string, lines: string[]][] = [
    ["Try it", curl],
    ["An OpenAI client", [`export OPENAI_BASE_URL=${url}/v1 OPENAI_API_KEY=${key}`]],
    ["An Anthropic client", [`export ANTHROPIC_BASE_URL=${url} ANTHROPIC_API_KEY=${key}`]],
    ["Codex", configureCodex(target, hasKeys)],
    ["opencode", configureOpencode(target, hasKeys)],
  ];
  const notes = [
    hasKeys && `Set ${KEY_VARIABLE} to one of your keys first.`,
    !server.model && `Replace MODEL with an id from ${url}/v1/models.`,
    (contextLength ?? AGENT_CONTEXT) < AGENT_CONTEXT &&
      `Coding agents need a context of about ${AGENT_CONTEXT} tokens or more, and this one is ${contextLength}.`,
  ];
  return [
    `\nOutrider is ready at ${url}\nOpen that in a browser to chat. Ctrl-C stops it.`,
    ...commands.map(([title, lines]) => `${title}:\n  ${lines.join(" \\\n    ")}`),
    ...notes.filter(Boolean),
  ]
    .join("\n\n")
    .concat("\n");
}

export function quoteForShell(text: string): string {
  return /^[\w./:-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

type Target = Server & { model: string };

function configureCodex({ url, model, contextLength }: Target, hasKeys: boolean): string[] {
  const key = hasKeys ? `,env_key="${KEY_VARIABLE}"` : "";
  const provider = `{name="Outrider",base_url="${url}/v1",wire_api="responses"${key}}`;
  const window = contextLength ? ` -c model_context_window=${contextLength}` : "";
  return [
    `codex -m ${quoteForShell(model)} -c model_provider=outrider${window}`,
    `-c ${quoteForShell(`model_providers.outrider=${provider}`)}`,
  ];
}

function configureOpencode({ url, model, contextLength }: Target, hasKeys: boolean): string[] {
  const limit = contextLength && { context: contextLength, output: Math.floor(contextLength / 4) };
  const outrider = {
    npm: "@ai-sdk/openai-compatible",
    options: { baseURL: `${url}/v1`, apiKey: hasKeys ? `{env:${KEY_VARIABLE}}` : undefined },
    models: { [model]: { limit } },
  };
  const config = JSON.stringify({ model: `outrider/${model}`, provider: { outrider } });
  return [`OPENCODE_CONFIG_CONTENT=${quoteForShell(config)}`, "opencode"];
}
