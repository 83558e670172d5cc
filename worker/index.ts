export { Datastore } from "../durable-objects/datastore/datastore.ts";
export { Dispatcher } from "../durable-objects/dispatcher/dispatcher.ts";
export { Keys } from "../durable-objects/keys/keys.ts";
export { Session } from "../durable-objects/session/session.ts";
export { Tenant } from "../durable-objects/tenant/tenant.ts";
export { app as default } from "./app.ts";
