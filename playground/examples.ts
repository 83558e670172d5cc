import type { FunctionDefinition } from "../sdk/index.ts";
import type { Mode } from "./settings.ts";

export interface Example {
  name: string;
  mode: Mode;
  prompt: string;
  temperature: number;
}

const NOTICE =
  "The ferry leaves the north pier at seven each morning and returns before dusk. " +
  "Passengers with bicycles should board first, and dogs must stay on the lower deck. " +
  "In rough weather the captain may cancel the crossing, in which case every ticket " +
  "remains valid for the following day.";

const handler = (name: string): string => `function get${name}(request, response) {
  const id = request.params.id;
  const record = database.find("${name}", id);
  if (!record) return response.status(404).send("${name} not found");
  response.json(record);
}

`;

export const EXAMPLE_SCHEMA = {
  type: "object",
  properties: {
    departs_from: { type: "string" },
    dogs_allowed: { type: "boolean" },
    if_cancelled: { type: "string" },
  },
  required: ["departs_from", "dogs_allowed", "if_cancelled"],
  additionalProperties: false,
};

export const EXAMPLE_TOOL: FunctionDefinition = {
  name: "get_weather",
  description: "Get the current weather in a city.",
  parameters: {
    type: "object",
    properties: { city: { type: "string" }, unit: { enum: ["celsius", "fahrenheit"] } },
    required: ["city", "unit"],
    additionalProperties: false,
  },
};

export const EXAMPLE_RESULT = '{"temperature": 14, "sky": "light rain"}';

export const EXAMPLES: Example[] = [
  {
    name: "Edit code",
    mode: "chat",
    prompt: `Rename "request" to "req" in this function, and show all of it.\n\n${handler("User").trim()}`,
    temperature: 0,
  },
  {
    name: "Explain",
    mode: "chat",
    prompt: "Why is the sky blue, and why does it turn red at sunset?",
    temperature: 0.7,
  },
  {
    name: "JSON schema",
    mode: "schema",
    prompt: `Describe this notice in JSON.\n\n${NOTICE}`,
    temperature: 0,
  },
  {
    name: "Tool call",
    mode: "tool",
    prompt: "What is the weather in Lisbon, in celsius?",
    temperature: 0,
  },
  {
    name: "Code",
    mode: "text",
    prompt: `${handler("User")}${handler("Order")}function getInvoice(`,
    temperature: 0,
  },
  {
    name: "Copy a passage",
    mode: "text",
    prompt: `Original: ${NOTICE}\n\nCopy: The ferry leaves`,
    temperature: 0,
  },
  {
    name: "Open-ended",
    mode: "text",
    prompt: "The lighthouse keeper had not seen a ship in three years, until",
    temperature: 0.8,
  },
];
