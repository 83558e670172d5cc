/** The radix tree and the KV cache manager, under seeded random work, against plain models of them. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { RadixTree } from "../../core/scheduler/kv-cache/radix-tree.ts";
import { KvCacheManager } from "../../core/scheduler/kv-cache-manager.ts";
import { PAGE_TOKENS, UNLIMITED } from "../../core/scheduler/model.ts";
import { PagedCache } from "../../gpu-backend/engines/native/paged-cache.ts";
import { SlotPool } from "../../gpu-backend/engines/onnx/slot-pool.ts";
import { range, seeded } from "../support/random.ts";

function commonPrefix(a, b, limit) {
  const differs = a.slice(0, limit).findIndex((token, i) => token !== b[i]);
  return differs < 0 ? Math.min(a.length, limit) : differs;
}

/** The lengths that a scan of every list finds: of any common prefix, and of a whole list. */
function scan(lists, query, limit) {
  const shared = lists.map((tokens) => commonPrefix(tokens, query, limit));
  const whole = shared.filter((length, i) => length === lists[i].length);
  return { longest: Math.max(0, ...shared), whole: Math.max(0, ...whole) };
}

test("the radix tree finds what a scan would, and stays compact", () => {
  for (const seed of range(40)) {
    const random = seeded(seed);
    const tree = new RadixTree();
    const entries = [];
    for (const _ of range(150)) {
      if (random() < 0.3) entries.push({ tokens: [] });
      if (entries.at(-1)?.tokens.length === 0) tree.set(entries.at(-1), []);
      const entry = random.pick(entries);
      if (entry && random() < 0.2) {
        tree.delete(entries.splice(entries.indexOf(entry), 1)[0]);
      } else if (entry) {
        entry.tokens.push(...random.list(random.below(5), 2));
        tree.set(entry, entry.tokens);
      }
      const query = [...(random.pick(entries)?.tokens ?? []), ...random.list(4, 2)];
      const limit = random.below(query.length + 1);
      const { longest, whole } = tree.match(query, limit);
      const lists = entries.map(({ tokens }) => tokens);
      const found = { longest: longest?.length ?? 0, whole: whole?.length ?? 0 };
      assert.deepEqual(found, scan(lists, query, limit), `seed ${seed}`);
      if (longest) assert.equal(commonPrefix(longest.entry.tokens, query, limit), longest.length);
      if (whole) assert.deepEqual(whole.entry.tokens, query.slice(0, whole.length));
      assert.ok(tree.nodeCount <= Math.max(1, 2 * entries.length));
    }
    for (const entry of entries) tree.delete(entry);
    assert.deepEqual([tree.isEmpty, tree.nodeCount], [true, 1]);
  }
});

test("a look-up reads its query about once, however many caches share the prefix", () => {
  const tree = new RadixTree();
  for (const i of range(200)) tree.set(i, [...range(500), i, i]);
  let reads = 0;
  const query = new Proxy([...range(500), 7, 7, 7], { get: (all, key) => ++reads && all[key] });
  assert.deepEqual(tree.match(query, 503).longest, { entry: 7, length: 502 });
  assert.ok(reads < 510, `${reads} reads`);
});

const KV_TOKENS = 400;

/** The allocators of both of our engines, which throw past the budget, under an engine's rules. */
class CheckedEngine {
  contents = new Map();
  slots = new SlotPool(KV_TOKENS);
  pages = new PagedCache(KV_TOKENS, KV_TOKENS);

  constructor(limits) {
    this.limits = limits;
  }

  append(id, tokens) {
    this.contents.set(id, [...(this.contents.get(id) ?? []), ...tokens]);
    assert.ok(this.contents.size <= this.limits.caches);
    this.pages.extend(id, tokens.length);
    for (const _ of tokens) this.slots.extend(id);
  }

  fork(source, target, length) {
    const tokens = this.contents.get(source);
    assert.ok(this.contents.size < this.limits.caches, "an id is free for the target");
    assert.ok(this.limits.reuse === "any" || length === tokens.length);
    assert.notEqual(this.limits.reuse, "none");
    this.contents.set(target, tokens.slice(0, length));
    this.pages.fork(source, target, length);
    this.slots.fork(source, target, length);
  }

  release(id) {
    this.contents.delete(id);
    this.pages.release(id);
    this.slots.release(id);
  }

  /** The distinct slots in the native engine's pages. */
  get held() {
    const slots = [...this.contents.keys()].flatMap((id) => {
      const { pages, length } = this.pages.table(id);
      return range(length).map((i) => `${pages[Math.floor(i / PAGE_TOKENS)]} ${i % PAGE_TOKENS}`);
    });
    return new Set(slots).size;
  }
}

for (const reuse of ["any", "checkpoint", "none"]) {
  test(`with reuse "${reuse}", the charge is what the engine holds or has been promised`, () => {
    let reused = 0;
    for (const seed of range(12)) {
      const random = seeded(seed);
      const cacheLimits = { ...UNLIMITED, reuse, caches: 2 + random.below(10) };
      const engine = new CheckedEngine(cacheLimits);
      const manager = new KvCacheManager({ verifier: engine, kvTokens: KV_TOKENS, cacheLimits });
      const live = new Map();
      const scopes = new Map();
      const history = [[]];
      const admit = () => {
        const cacheScope = String(random.below(2));
        const earlier = random.pick(history).slice(0, random() < 0.5 ? 150 : random.below(150));
        const tokenIds = [...earlier, ...random.list(1 + random.below(60), 2)];
        const request = { cacheScope, tokenIds, reusableLength: tokenIds.length - 1 };
        const { cached, needed } = manager.lookUp(request);
        const { available } = manager;
        if (needed > available || live.size + 1 >= cacheLimits.caches) return;
        const lists = [...engine.contents].filter(([id]) => scopes.get(id) === cacheScope);
        const best = scan([...new Map(lists).values()], tokenIds, request.reusableLength);
        assert.equal(cached, { any: best.longest, checkpoint: best.whole, none: 0 }[reuse]);
        const cache = manager.acquire(request);
        assert.deepEqual(cache.tokens, tokenIds.slice(0, cached));
        assert.equal(manager.available, available - needed);
        live.set(cache, tokenIds);
        scopes.set(cache.id, cacheScope);
        reused += cached;
      };
      const step = (cache) => {
        const rest = live.get(cache).slice(cache.tokens.length);
        const tokens = rest.length > 0 ? rest.slice(0, 1 + random.below(50)) : random.list(3, 2);
        const growth = rest.length > 0 ? 0 : tokens.length;
        if (growth > manager.available) return;
        manager.makeRoom(growth);
        engine.append(cache.id, tokens);
        cache.tokens.push(...tokens);
        manager.update(cache);
        if (reuse === "checkpoint" && random() < 0.5) manager.checkpoint(cache);
        for (const id of engine.contents.keys()) if (!scopes.has(id)) scopes.set(id, cache.scope);
      };
      const end = (cache) => {
        history.push(cache.tokens);
        live.delete(cache);
        if (random() < 0.9) manager.retire(cache);
        else manager.drop(cache);
      };

      for (const _ of range(200)) {
        const cache = random.pick([...live.keys()]);
        (cache ? random.pick([admit, step, step, step, end]) : admit)(cache);
        let promised = 0;
        for (const [one, prompt] of live) {
          assert.deepEqual(engine.contents.get(one.id) ?? [], one.tokens);
          promised += Math.max(0, prompt.length - one.tokens.length);
        }
        assert.equal(manager.charged, engine.held + promised, `seed ${seed}`);
        assert.ok(manager.available >= 0);
      }
      for (const cache of live.keys()) manager.retire(cache);
      manager.makeRoom(KV_TOKENS);
      assert.deepEqual([manager.charged, manager.available], [0, KV_TOKENS]);
      assert.equal(engine.contents.size, 0);
    }
    assert.equal(reused > 1000, reuse !== "none", `${reused} tokens were reused`);
  });
}
