/** A tenant's limits and usage, shared by many Dispatchers, in virtual time. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { TenantLease } from "../../core/tenant/tenant-lease.ts";
import { TenantLedger } from "../../core/tenant/tenant-ledger.ts";
import { sleep } from "../../core/util/clock.ts";
import { range, seeded } from "../support/random.ts";

const ONE_WAY_MS = 20;

/** `isLost` says whether a sync's request, or else its reply, goes missing. */
function createTenant(holders, limits, isLost = () => false) {
  const clock = new VirtualClock();
  const ledger = new TenantLedger(clock);
  const seen = { syncs: [], batches: new Map() };
  let ids = 0;
  const leases = range(holders).map(
    (holder) =>
      new TenantLease({
        clock,
        createId: () => String(ids++),
        async sync(request, usage) {
          await sleep(clock, ONE_WAY_MS);
          if (isLost()) throw new Error("The request was lost.");
          seen.syncs.push(clock.now());
          if (usage) seen.batches.set(usage.id, structuredClone(usage.samples));
          const reply = ledger.sync(String(holder), request, limits);
          await sleep(clock, ONE_WAY_MS);
          if (isLost()) throw new Error("The reply was lost.");
          return reply;
        },
      }),
  );
  return { clock, leases, seen };
}

/** Clients that each send their next request to a random holder as their last one ends. */
async function runClients({ clock, leases }, { clients, untilMs, answerMs = 2000, seed = 1 }) {
  const random = seeded(seed);
  const result = { admitted: [], refused: [], peak: 0 };
  let [running, ids] = [0, 0];
  const client = async () => {
    await sleep(clock, random() * answerMs);
    while (clock.now() < untilMs) {
      const [lease, id, at] = [random.pick(leases), String(ids++), clock.now()];
      const isAdmitted = (await lease.spend()).isAdmitted && (await lease.acquire(id, false));
      result[isAdmitted ? "admitted" : "refused"].push({ at, waitMs: clock.now() - at });
      result.peak = Math.max(result.peak, isAdmitted ? ++running : 0);
      await sleep(clock, answerMs * (0.5 + random()));
      if (!isAdmitted) continue;
      running--;
      lease.record({ answers_total: { all: 1 } });
      await lease.release(id);
    }
  };
  await clock.run(Promise.all(range(clients).map(client)).then(() => sleep(clock, 30_000)));
  return result;
}

const countAnswers = ({ batches }) =>
  batches.values().reduce((total, samples) => total + samples.answers_total.all, 0);

test("below its limits, a busy tenant's requests wait for no call, and the calls stay few", async () => {
  const tenant = createTenant(8, { concurrentRequests: 1000, requestsPerMinute: 60_000 });
  const { admitted, refused } = await runClients(tenant, { clients: 400, untilMs: 30_000 });
  const steady = admitted.filter(({ at }) => at > 10_000);
  assert.deepEqual(refused, []);
  assert.ok(steady.filter(({ waitMs }) => waitMs > 0).length < 0.01 * steady.length);
  assert.ok(
    tenant.seen.syncs.filter((at) => at > 10_000 && at < 30_000).length < steady.length / 20,
  );
  assert.equal(countAnswers(tenant.seen), admitted.length);
  assert.equal(tenant.clock.pending, 0, "timers");
});

test("400 Dispatchers are paced to under 300 calls a second", async () => {
  const tenant = createTenant(400, { concurrentRequests: 50_000 });
  const load = { clients: 800, untilMs: 15_000 };
  const { refused } = await runClients(tenant, load);
  assert.deepEqual(refused, []);
  const syncs = tenant.seen.syncs.filter((at) => at > 12_000 && at < 15_000).length;
  assert.ok(syncs < 900, `${syncs} syncs in 3 s`);
});

test("the concurrency limit is never passed, and a tenant that keeps to it is never refused", async () => {
  for (const [seed, limit] of [1, 2, 3, 7, 7, 7, 16, 40].entries()) {
    const run = (clients) =>
      runClients(createTenant(4, { concurrentRequests: limit }), {
        clients,
        untilMs: 30_000,
        seed,
      });
    const [within, beyond] = [await run(limit), await run(3 * limit)];
    assert.deepEqual(within.refused, [], `limit ${limit}`);
    assert.equal(beyond.peak, limit);
    assert.ok(beyond.refused.length > 0 && beyond.refused.every(({ waitMs }) => waitMs < 2000));
  }
});

test("a minute's allowance can be used whole, from any mix of Dispatchers, and no more", async () => {
  const limit = 120;
  const { admitted, refused } = await runClients(createTenant(4, { requestsPerMinute: limit }), {
    clients: 20,
    untilMs: 20_000,
    answerMs: 500,
  });
  const regained = (ms) => (limit * ms) / 60_000;
  assert.ok(admitted.filter(({ at }) => at <= refused[0].at).length >= limit - 20);
  assert.ok(Math.abs(admitted.length - limit - regained(20_000)) <= 2, `${admitted.length}`);
});

test("the choices of a request share a slot, and an answer that has begun always gets one", async () => {
  const { clock, leases } = createTenant(1, { concurrentRequests: 1 });
  const acquire = (id, hasBegun = false) => leases[0].acquire(id, hasBegun);
  const admissions = Promise.all([acquire("a"), acquire("a"), acquire("b"), acquire("c", true)]);
  assert.deepEqual(await clock.run(admissions), [true, true, false, true]);
  await clock.run(Promise.all(["a", "c"].map((id) => leases[0].release(id))));
  assert.equal(await clock.run(acquire("b")), false);
  await clock.run(leases[0].release("a"));
  assert.equal(await clock.run(acquire("b")), true);
});

test("when syncs are lost, requests still run, and each answer is counted once", async () => {
  const random = seeded(5);
  const tenant = createTenant(3, { concurrentRequests: 100 }, () => random() < 0.2);
  const { admitted, refused } = await runClients(tenant, { clients: 10, untilMs: 20_000 });
  assert.deepEqual(refused, []);
  assert.equal(countAnswers(tenant.seen), admitted.length);
});
