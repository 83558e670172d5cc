/** The prompts that the live benchmarks send. They suit a base model as small as GPT-2. */
import type { CompletionParams } from "../../sdk/index.ts";

const PASSAGES = [
  "The ferry leaves the north pier at seven each morning and returns before dusk. Passengers with " +
    "bicycles should board first, and dogs must stay on the lower deck. In rough weather the " +
    "captain may cancel the crossing, in which case every ticket remains valid for the following " +
    "day. Hot drinks are sold near the stern, although the kitchen closes half an hour before " +
    "arrival. Anyone who needs help with luggage can ask a member of the crew, who will be glad " +
    "to carry it as far as the harbour office or the bus stop on the main road.",
  "Our library will close for repairs on the first of March and should open again by early summer. " +
    "During that time, books can be returned through the slot beside the post office, and no fines " +
    "will be charged. A van with a small selection of novels and picture books will visit the " +
    "market square every Thursday. The reading group has found a temporary home in the school " +
    "hall, while the local history collection is being moved to the county archive, where " +
    "researchers may consult it by appointment on weekday afternoons.",
  "To prepare the soil, remove any large stones and dig in a generous layer of compost. Sow the " +
    "seeds thinly in shallow rows, cover them lightly, and water with a fine spray so that they " +
    "are not washed away. The first leaves usually appear within two weeks. Once the young plants " +
    "are tall enough to handle, pull out the weakest and leave the others a hand apart. Birds are " +
    "fond of the tender shoots, so it is wise to stretch a net over the bed until the stems have " +
    "hardened and the nights have become warmer.",
  "The committee met on Tuesday to review the budget for the coming year. Income from membership " +
    "has risen slightly, but the cost of heating the building has nearly doubled since last " +
    "winter. After a long discussion, members agreed to delay the purchase of new chairs and to " +
    "apply for a grant to insulate the roof. The treasurer was asked to obtain three written " +
    "quotes before the next meeting. There being no other business, the chair thanked everyone " +
    "for attending and closed the session shortly after nine.",
];

const WHO = [
  "The old pilot",
  "A young doctor",
  "My neighbour",
  "The new mayor",
  "Her brother",
  "The last customer",
  "Our teacher",
  "A tired reporter",
];
const WHAT = [
  "opened the letter and",
  "had never explained why",
  "walked into town, where",
  "said on Monday that",
];

/** Prompts that make the model copy a passage. `max_tokens` stops it before the passage ends. */
export const COPIES: CompletionParams[] = PASSAGES.map((passage) => ({
  prompt: `Original: ${passage}\n\nCopy: ${passage.split(" ", 4).join(" ")}`,
  temperature: 0,
  max_tokens: 88,
}));

/** Returns a prompt for open-ended prose, which is the worst case for n-gram drafts. */
export function openEnded(index: number, maxTokens: number): CompletionParams {
  const prompt = `${WHO[index % WHO.length]} ${WHAT[Math.floor(index / WHO.length) % WHAT.length]}`;
  return { prompt, temperature: 0.8, seed: index, max_tokens: maxTokens, ignore_eos: true };
}

/** Whether an answer repeats itself. Such answers are easy to draft, and would inflate speedups. */
export function isLooping(words: readonly (string | number)[]): boolean {
  const runs = words.slice(3).map((_, i) => words.slice(i, i + 4).join(" "));
  return new Set(runs).size < 0.8 * runs.length;
}
