/** The page of live figures. It polls /metrics while it is shown. */
import { APIError } from "../sdk/index.ts";
import { connection, showError } from "./connection.ts";
import { byId, create, showFigures } from "./dom.ts";
import { parseSamples, type Sample, total } from "./prometheus.ts";

const POLL_MS = 2000;
const PLOTTED_POLLS = 300;
/** The plot's size, in the units of its `viewBox`. */
const [PLOT_WIDTH, PLOT_HEIGHT] = [100, 30];
const SOURCES = { target: "Model", backend: "Backend", edge: "Edge", device: "Device" };

export class LiveFigures {
  readonly #root: HTMLElement;
  /** The datastore's tokens at each poll. */
  #sizes: number[] = [];
  #polling: AbortController | undefined;

  constructor(root: HTMLElement) {
    this.#root = root;
  }

  start(): void {
    this.stop();
    this.#polling = new AbortController();
    void this.#poll(this.#polling.signal);
  }

  stop(): void {
    this.#polling?.abort();
  }

  async #poll(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        if (!document.hidden) this.#show(await fetchSamples(signal));
        showError(undefined);
      } catch (error) {
        if (!signal.aborted) showError(error);
      }
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  }

  #show(samples: Sample[]): void {
    const count = (name: string): number => total(samples, name);
    const stored = count("datastore_tokens");
    const steps = count("steps_total");
    this.#sizes = [...this.#sizes, stored].slice(-PLOTTED_POLLS);
    showFigures(this.#root, {
      perStep: steps > 0 ? (count("completion_tokens_total") / steps).toFixed(2) : undefined,
      accepted: formatShare(count("accepted_total"), count("drafted_total")),
      cached: formatShare(count("cached_tokens_total"), count("prompt_tokens_total")),
      answers: count("answers_total").toLocaleString(),
      stored: stored.toLocaleString(),
      added: (stored - this.#sizes[0]!).toLocaleString(),
    });
    if (steps > 0) showSources(samples, steps);
    showGrowth(this.#sizes);
    showPool(samples);
  }
}

async function fetchSamples(signal: AbortSignal): Promise<Sample[]> {
  const { apiKey } = connection();
  const headers: HeadersInit = apiKey ? { authorization: `Bearer ${apiKey}` } : {};
  const response = await fetch("/metrics", { headers, signal });
  if (!response.ok) throw new APIError(await response.json(), response);
  return parseSamples(await response.text());
}

function formatShare(part: number, whole: number): string | undefined {
  return whole > 0 ? `${((100 * part) / whole).toFixed(0)}%` : undefined;
}

/** Every step commits one token of the model's own, and the accepted drafts before it. */
function showSources(samples: Sample[], steps: number): void {
  const shares = Object.entries(SOURCES).map(([source, title]) => {
    const perStep = source === "target" ? 1 : total(samples, "accepted_total", { source }) / steps;
    const segment = create("div", source);
    segment.style.flexGrow = String(perStep);
    const label = create("li", "", create("span", source, `${title} ${perStep.toFixed(2)}`));
    return { segment, label };
  });
  byId("sources").replaceChildren(...shares.map(({ segment }) => segment));
  byId("source-legend").replaceChildren(...shares.map(({ label }) => label));
}

function showGrowth(sizes: number[]): void {
  const least = Math.min(...sizes);
  const range = Math.max(...sizes) - least || 1;
  const points = sizes.map((size, i) => [
    (PLOT_WIDTH * i) / Math.max(1, sizes.length - 1),
    PLOT_HEIGHT * (1 - (size - least) / range),
  ]);
  byId("growth").setAttribute("points", points.join(" "));
}

function showPool(samples: Sample[]): void {
  const rows = samples
    .filter(({ name }) => name === "backend_up")
    .map(({ labels, value }) => [
      labels.backend!,
      value ? "Ready" : "Not ready",
      String(total(samples, "backend_running", labels)),
      String(total(samples, "backend_waiting", labels)),
    ]);
  byId("pool").replaceChildren(
    ...rows.map((cells) => create("tr", "", ...cells.map((text) => create("td", "", text)))),
  );
}
