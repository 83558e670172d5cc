import assert from "node:assert/strict";
import { globSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { test } from "node:test";
import { run, serve } from "../support/command.ts";
import { fitted } from "../support/fitted.ts";
import { scratch } from "../support/scratch.ts";
import { caller, eventually, R, readReplyText, stack, tinyModel } from "../support/stack.ts";

/** A user's shell: their own Node, and nothing that npm set for this project's scripts. */
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) =>
      !/^(npm_[^c]|npm_command|npm_config_(local_prefix|allow)|ONNX|NODE_TEST)/.test(name),
  ),
);
env.PATH = env.PATH.split(delimiter)
  .filter((folder) => !folder.includes("node_modules"))
  .join(delimiter);

async function succeed(command, cwd) {
  const { code, stdout, stderr } = await run(command, { cwd, env });
  assert.equal(code, 0, stderr);
  return stdout;
}

async function installPacked(source) {
  const project = scratch();
  await succeed(["npm", "pack", "--pack-destination", project], source);
  writeFileSync(join(project, "package.json"), "{}");
  await succeed(["npm", "install", "--no-audit", ...globSync(join(project, "*.tgz"))], project);
  return project;
}

test("the packed command serves on both checkpoint engines outside the checkout, with no CUDA download", async (t) => {
  const cwd = await installPacked(".");
  for (const [args, engine] of [
    [["serve", tinyModel], /\bnative\b/],
    [["dev", "--model", tinyModel, "--engine", "onnx"], /"engine":"onnx"/],
  ]) {
    const command = ["npx", "--no", "--", "outrider", ...args, "--port", "0"];
    const server = await serve(t, command, { cwd, env });
    assert.match(server.output(), engine);
    const json_schema = { name: "answer", schema: { const: [1] } };
    const response_format = { type: "json_schema", json_schema };
    const constrained = await caller(server.url).complete({ prompt: R, response_format });
    assert.deepEqual(JSON.parse(readReplyText(constrained)), [1]);
    assert.equal(
      readReplyText(
        await caller(server.url).complete({ prompt: R, temperature: 0, max_tokens: 2 }),
      ),
      " c d",
    );
    process.kill(-server.child.pid, "SIGINT");
    await eventually(server.isGone);
  }
  assert.ok(globSync("**/onnxruntime_binding.node", { cwd }).length > 0);
  assert.deepEqual(globSync("**/*providers_cuda*", { cwd }), []);
});

test("the SDK packs on its own, with types and no dependency", async (t) => {
  const cwd = await installPacked("sdk");
  assert.deepEqual(globSync("node_modules/*", { cwd }), ["node_modules/outrider-sdk"]);
  assert.equal(
    globSync("node_modules/outrider-sdk/dist/{index,device,split}.d.ts", { cwd }).length,
    3,
  );
  const api = await stack({ ...(await fitted()), staged: "split" });
  t.after(api.stop);
  const program = `
    import { Outrider } from "outrider-sdk";
    const chunks = new Outrider({ baseURL: "${api.url}" }).completions.stream({ prompt: " u", temperature: 0 });
    for await (const { choices } of chunks) process.stdout.write(choices[0].text);`;
  assert.equal(
    await succeed(["node", "--input-type=module", "--eval", program], cwd),
    " v w x y z",
  );
  const onDevice = `
    import { DeviceDrafter } from "outrider-sdk/device";
    import { SplitModel } from "outrider-sdk/split";
    const [device, model] = [DeviceDrafter, SplitModel].map((Kind) => new Kind({ baseURL: "${api.url}" }));
    console.log((await device.ready).provider + (await model.create({ prompt: " u", temperature: 0 })).text);
    for (const one of [device, model]) one.close();`;
  assert.equal(
    await succeed([process.execPath, "--input-type=module", "--eval", onDevice], cwd),
    "wasm v w x y z\n",
  );
});
