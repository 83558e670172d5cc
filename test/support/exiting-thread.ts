import { serve } from "../../gpu-backend/threads/rpc.ts";

await serve(() => ({ echo: (value) => value, exit: (code) => process.exit(code) }));
