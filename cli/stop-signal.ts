const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;
/** npm passes on a Ctrl-C that the terminal has sent already. That echo is no second request. */
const ECHO_MS = 500;
const PARENT_POLL_MS = 100;

/**
 * Resolves on the first signal to stop. A second one exits at once. This replaces the handlers
 * that Miniflare installs, which would exit before anything else had been stopped.
 */
export function stopSignal(): Promise<void> {
  const { promise, resolve } = Promise.withResolvers<void>();
  let firstAt: number | undefined;
  for (const signal of SIGNALS) {
    process.removeAllListeners(signal).on(signal, () => {
      firstAt ??= Date.now();
      if (Date.now() - firstAt > ECHO_MS) process.exit(1);
      resolve();
    });
  }
  // npm hands a signal to the shell that it runs us in, which may die without handing it on.
  if (process.env.npm_lifecycle_event) {
    const parent = process.ppid;
    setInterval(() => process.ppid !== parent && resolve(), PARENT_POLL_MS).unref();
  }
  return promise;
}
