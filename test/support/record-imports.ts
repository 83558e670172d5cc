/** With `--import`, appends the URL of each module that any thread loads to the file in IMPORTS_LOG. */
import { appendFileSync } from "node:fs";
import { registerHooks } from "node:module";

registerHooks({
  load(url, context, next) {
    appendFileSync(process.env.IMPORTS_LOG, `${url}\n`);
    return next(url, context);
  },
});
