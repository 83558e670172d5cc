/**
 * ONNX Runtime reports usage to its vendor unless this variable is set when it loads. A worker
 * thread's `process.env` is only a copy, so the thread that starts one must call this too.
 */
export function disableTelemetry(): void {
  process.env.ORT_DISABLE_TELEMETRY = "1";
}
