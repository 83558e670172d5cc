/**
 * Runs in workerd, around the built worker, and keeps the limits that only Cloudflare enforces: calls
 * nest 16 deep, and an object waits for the headers of six requests at once. It can also make calls
 * to objects fail. `index.ts` gives it its modules, and reads its report.
 */
import { AsyncLocalStorage } from "node:async_hooks";

const MAX_DEPTH = 16;
const MAX_PENDING = 6;
export const CONTROL_PATH = "/__platform";

const report = { maxDepth: 0, mostPending: 0, calls: {} };
/** By `Class.method`: the error to throw, and how many more times. */
let faults = {};
/** By object id. An object's calls are nested in the latest call that it received. */
const depths = new Map();
const running = new AsyncLocalStorage();

const count = (call) => {
  report.calls[call] = (report.calls[call] ?? 0) + 1;
};

/** The calls that go back along a token stream reach its object too. */
function traceStream(remote, prefix) {
  let isDisposed = false;
  const trace =
    (method) =>
    (...args) => {
      count(`${prefix}.${method}`);
      return remote.control[method](...args);
    };
  return {
    ...remote,
    control: { ack: trace("ack"), tellOfDevice: trace("tellOfDevice") },
    [Symbol.dispose]() {
      if (!isDisposed) count(`${prefix}.dispose`);
      isDisposed = true;
      remote[Symbol.dispose]();
    },
  };
}

function tracedEnv(env, caller, depthNow) {
  const traceStub = (stub, name) =>
    new Proxy(stub, {
      get(_, method) {
        if (typeof method !== "string" || ["id", "name", "then"].includes(method))
          return stub[method];
        return async (...args) => {
          const call = `${caller} -> ${name}.${method}`;
          const depth = depthNow() + 1;
          count(call);
          report.maxDepth = Math.max(report.maxDepth, depth);
          if (depth > MAX_DEPTH) throw new Error("Subrequest depth limit exceeded.");
          const fault = faults[`${name}.${method}`];
          if (fault && fault.times-- > 0)
            throw Object.assign(new globalThis[fault.type ?? "Error"](fault.message), fault.flags);
          depths.set(String(stub.id), depth);
          const result = await stub[method](...args);
          return result?.control ? traceStream(result, `${caller} -> ${name}`) : result;
        };
      },
    });
  const traceNamespace = (namespace, name) => ({
    get: (...args) => traceStub(namespace.get(...args), name),
    getByName: (...args) => traceStub(namespace.getByName(...args), name),
    idFromName: (text) => namespace.idFromName(text),
    idFromString: (text) => namespace.idFromString(text),
  });
  const nameOf = (binding) => binding[0] + binding.slice(1).toLowerCase();
  return Object.fromEntries(
    Object.entries(env).map(([binding, value]) => [
      binding,
      typeof value.idFromName === "function" ? traceNamespace(value, nameOf(binding)) : value,
    ]),
  );
}

export function wrapObject(Base, name) {
  const connections = new WeakMap();
  class Wrapped extends Base {
    constructor(ctx, env) {
      super(
        ctx,
        tracedEnv(env, name, () => depths.get(String(ctx.id)) ?? 1),
      );
      connections.set(this, { pending: 0, queue: [] });
    }
  }
  for (const [method, { value }] of Object.entries(
    Object.getOwnPropertyDescriptors(Base.prototype),
  )) {
    if (method === "constructor" || typeof value !== "function") continue;
    Wrapped.prototype[method] = function (...args) {
      if (method === "alarm") depths.set(String(this.ctx.id), 1);
      return running.run(connections.get(this), () => value.apply(this, args));
    };
  }
  return Wrapped;
}

export function wrapWorker(worker) {
  const envs = new WeakMap();
  return {
    async fetch(request, env, ctx) {
      if (new URL(request.url).pathname === CONTROL_PATH) {
        if (request.method === "PUT") faults = await request.json();
        return Response.json(report);
      }
      if (!envs.has(env))
        envs.set(
          env,
          tracedEnv(env, "worker", () => 1),
        );
      return worker.fetch(request, envs.get(env), ctx);
    },
  };
}

const realFetch = globalThis.fetch;
globalThis.fetch = async (...args) => {
  const own = running.getStore();
  if (!own) return realFetch(...args);
  report.mostPending = Math.max(report.mostPending, ++own.pending);
  if (own.pending > MAX_PENDING) await new Promise((resolve) => own.queue.push(resolve));
  try {
    return await realFetch(...args);
  } finally {
    own.pending--;
    own.queue.shift()?.();
  }
};
