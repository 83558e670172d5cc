/** A structured logger. Never pass it a prompt, an answer or a key. */
export type Log = (
  level: "info" | "warn" | "error",
  event: string,
  fields?: Record<string, string | number | boolean | undefined>,
) => void;

/** Returns a logger that writes each event as one line of JSON. */
export function logTo(write: (line: string) => void): Log {
  return (level, event, fields) =>
    write(JSON.stringify({ time: new Date().toISOString(), level, event, ...fields }));
}
