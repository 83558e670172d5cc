export type Cancel = () => void;

/**
 * The time and timers, passed in so that tests and the simulator can use virtual time. In a
 * deployed Worker `now` advances only on I/O, so it cannot measure computation.
 */
export interface Clock {
  now(): number;
  after(delayMs: number, callback: () => void): Cancel;
}

export const systemClock: Clock = {
  now: () => performance.now(),
  after(delayMs, callback) {
    const timer = setTimeout(callback, Math.max(0, delayMs));
    return () => clearTimeout(timer);
  },
};

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Calls `callback` every `periodMs` until it is cancelled. */
export function every(clock: Clock, periodMs: number, callback: () => void): Cancel {
  let cancel = clock.after(periodMs, function tick() {
    cancel = clock.after(periodMs, tick);
    callback();
  });
  return () => cancel();
}
