import { sleep } from "../../core/util/clock.ts";

/**
 * Faults for a simulated pool, each a function of the pool, a backend's URL and the network. Those
 * of the network affect `share` of the frames for `ms`.
 */
export function createEdgeFaults({ share, ms }) {
  const spoil = (kind) => async (pool, _, network) => {
    network[kind] = share;
    await sleep(pool.clock, ms);
    network[kind] = 0;
  };
  return {
    async restartDispatcher(pool) {
      const old = pool.dispatcher;
      pool.dispatcher = pool.newDispatcher();
      old.close();
    },
    drop: spoil("drop"),
    duplicate: spoil("duplicate"),
    delay: spoil("delay"),
  };
}
