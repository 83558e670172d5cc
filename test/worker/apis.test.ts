/** Every API, with tools, reasoning and structured output. The suites share one stack. */
import "./apis/chat.ts";
import "./apis/responses.ts";
import "./apis/messages.ts";
import "./apis/sdk.ts";
