import assert from "node:assert/strict";
import { sum } from "../../core/util/statistics.ts";
import { OFF, readReplyText } from "./stack.ts";

/** Sends each request to `api` with `speculation`, and to `plain` with none. Returns the summed counts. */
export async function assertSameText(api, requests, speculation, plain = api) {
  const counts = [];
  for (const request of requests) {
    const [off, on] = await Promise.all([
      plain.complete({ ...request, ...OFF }),
      api.complete({ ...request, speculation: { learn: false, ...speculation } }),
    ]);
    for (const { index } of off.choices)
      assert.equal(readReplyText(on, index), readReplyText(off, index), JSON.stringify(request));
    counts.push({
      ...on.speculation,
      ...on.speculation.accepted_by,
      tokens: on.usage.completion_tokens,
    });
  }
  return Object.fromEntries(
    Object.keys(counts[0])
      .filter((name) => name !== "accepted_by")
      .map((name) => [name, sum(counts.map((one) => one[name]))]),
  );
}
