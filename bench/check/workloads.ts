/** The prompts that `outrider check` times: the worst and the best case for n-gram drafts. */

export interface Workload {
  name: string;
  temperature: number;
  prompts: string[];
}

const FUNCTION = `def summarize_orders(orders):
    totals = {}
    for order in orders:
        if order["status"] == "cancelled":
            continue
        amount = order["quantity"] * order["unit_price"]
        totals[order["customer"]] = totals.get(order["customer"], 0) + amount
    return sorted(totals.items(), key=lambda item: item[1], reverse=True)`;

const NOTICE =
  "The swiming pool will be closed from Monday to Thursday while the heating is repaired. " +
  "Lessons that fall on those days have been moved to the following week, and members who " +
  "cannot attend may ask for a refund at the front desk. The gym and the cafe will stay open " +
  "as usual, but the side entrence will be locked, so please use the main doors.";

export const WORKLOADS: Workload[] = [
  {
    name: "chat",
    temperature: 0.7,
    prompts: [
      "Explain in detail why bread rises, and what goes wrong when it does not.",
      "I have three days in a coastal town in winter. Suggest a plan for each day.",
    ],
  },
  {
    name: "edit",
    temperature: 0,
    prompts: [
      `Rename the variable amount to cost, and reply with the whole function.\n\n${FUNCTION}`,
      `Correct the spelling, and reply with the whole text.\n\n${NOTICE}`,
    ],
  },
];
