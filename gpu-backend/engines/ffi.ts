/** Koffi, configured. It takes settings only before its first library, whichever engine loads that. */
import koffi from "koffi";

// Calls run on a stack of koffi's, and llama.cpp's tokenizer recurses deeply in its regular expressions.
koffi.config({ ...koffi.config(), sync_stack_size: 2 ** 24 });

export { koffi };
