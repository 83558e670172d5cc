/** A TCP relay that keeps the WebSocket messages which pass through it, as bytes. */
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { Receiver } from "ws";

export async function capture(t, target) {
  const { hostname, port } = new URL(target);
  const seen = { up: [], down: [], requests: [] };
  const server = createServer((client) => {
    const upstream = connect(port, hostname);
    for (const [from, to, way] of [
      [client, upstream, "up"],
      [upstream, client, "down"],
    ]) {
      let receiver;
      from.on("error", () => to.destroy()).pipe(to);
      from.on("data", (bytes) => {
        if (receiver) return receiver.write(Buffer.from(bytes));
        const head = bytes.toString("latin1", 0, 4096);
        if (way === "up") seen.requests.push(head);
        if (!/^upgrade: websocket/im.test(head)) return;
        receiver = new Receiver({ isServer: way === "up" }).on("message", (data) =>
          seen[way].push(data),
        );
      });
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close());
  return { ...seen, url: `http://127.0.0.1:${server.address().port}` };
}
