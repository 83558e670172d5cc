// Runs inside workerd, around the built worker. It counts what the worker does, and injects faults.
import * as built from "./index.js";

const seen = { calls: {}, bodyBytes: 0, sqlBytes: 0 };
/** `fail` lists methods that throw, as `Class.method`. `variables` replace those of the objects. */
let faults = { fail: [] };

function enter(name) {
  seen.calls[name] = (seen.calls[name] ?? 0) + 1;
  if (faults.fail.includes(name)) throw Object.assign(new Error(`${name} failed`), faults.flags);
}

/** An earlier build may lack a class, which nothing in it then calls. */
function instrument(name) {
  const Base = Reflect.get(built, name) ?? built.Tenant;
  class Instrumented extends Base {
    constructor(ctx, env) {
      const { storage } = ctx;
      const [deleteAll, exec] = [
        storage.deleteAll.bind(storage),
        storage.sql.exec.bind(storage.sql),
      ];
      storage.deleteAll = async () => {
        enter("storage.deleteAll");
        await deleteAll();
      };
      storage.sql.exec = (query, ...values) => {
        if (query.startsWith("SELECT"))
          seen.sqlBytes += JSON.stringify(exec(query, ...values).toArray()).length;
        return exec(query, ...values);
      };
      super(ctx, env);
    }

    async inspect({ sql, alarmAt }) {
      const { storage } = this.ctx;
      const rows = sql && storage.sql.exec(sql).toArray();
      if (alarmAt) await storage.setAlarm(alarmAt);
      return { rows, alarmAt: await storage.getAlarm(), bytes: storage.sql.databaseSize };
    }
  }
  for (const method of Object.getOwnPropertyNames(Base.prototype)) {
    if (method === "constructor") continue;
    Instrumented.prototype[method] = function (...args) {
      enter(`${name}.${method}`);
      if (faults.variables) this.env = { ...this.env, ...faults.variables };
      return Base.prototype[method].apply(this, args);
    };
  }
  return Instrumented;
}

export const Session = instrument("Session");
export const Dispatcher = instrument("Dispatcher");
export const Datastore = instrument("Datastore");
export const Tenant = instrument("Tenant");
export const Keys = instrument("Keys");

function countBody(request) {
  const reader = request.body.getReader();
  const source = {
    async pull(controller) {
      const { done, value } = await reader.read();
      seen.bodyBytes += value?.length ?? 0;
      if (done) controller.close();
      else controller.enqueue(value);
    },
  };
  return new Request(request, { body: new ReadableStream(source, { highWaterMark: 0 }) });
}

export default {
  async fetch(request, env, ctx) {
    const { pathname } = new URL(request.url);
    if (!pathname.startsWith("/test/"))
      return built.default.fetch(request.body ? countBody(request) : request, env, ctx);
    const order = await request.json();
    if (pathname === "/test/faults") faults = { fail: [], ...order };
    if (pathname !== "/test/inspect") return Response.json(seen);
    const stub = env[order.binding].getByName(JSON.stringify(order.name));
    return Response.json(await stub.inspect(order));
  },

  /** Logs what a tail worker, or `wrangler tail`, is told of each request. */
  tail(traces) {
    for (const { event } of traces) {
      const { url, headers } = event?.request ?? {};
      if (url) console.log(JSON.stringify({ event: "tail", url, headers }));
    }
  },
};
