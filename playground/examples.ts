export interface Example {
  name: string;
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

export const EXAMPLES: Example[] = [
  {
    name: "Code",
    prompt: `${handler("User")}${handler("Order")}function getInvoice(`,
    temperature: 0,
  },
  {
    name: "Copy a passage",
    prompt: `Original: ${NOTICE}\n\nCopy: The ferry leaves`,
    temperature: 0,
  },
  {
    name: "Open-ended",
    prompt: "The lighthouse keeper had not seen a ship in three years, until",
    temperature: 0.8,
  },
];
