import assert from "node:assert/strict";
import { Client, StreamableHTTPClientTransport, UnauthorizedError } from "@modelcontextprotocol/client";
import { inMemory } from "./auth_provider.mjs";
import { loopbackRedirect } from "./visit.mjs";

const [url, mode] = process.argv.slice(2);
const redirect = await loopbackRedirect();
let signIns = 0;
const authProvider = inMemory({ uri: redirect.uri, visit: (to) => (signIns++, redirect.visit(to)) });
const statuses = [];
const noting = async (...request) => {
  const response = await fetch(...request);
  statuses.push(response.status);
  return response;
};
const transport = new StreamableHTTPClientTransport(new URL(url), { authProvider, fetch: noting });
const options = { versionNegotiation: { mode }, listChanged: { tools: { onChanged() {} } } };
const client = new Client({ name: "test", version: "1" }, options);
const call = async (name) => (await client.callTool({ name, arguments: {} })).content[0].text;

await client.connect(transport);
const { tools } = await client.listTools();
assert.deepEqual((await client.listPrompts()).prompts, []);
assert.deepEqual((await client.listResources()).resources, []);
assert.deepEqual((await client.listResourceTemplates()).resourceTemplates, []);
const uri = tools.find((tool) => tool.name === "hello")._meta.ui.resourceUri;
assert.equal((await client.readResource({ uri })).contents[0].text, "<p>hi</p>");
assert.equal(await call("hello"), "hi");
assert.ok(!statuses.includes(401));
assert.equal(Boolean(transport.sessionId), mode === "legacy");

await assert.rejects(call("secret"), UnauthorizedError);
await transport.finishAuth((await redirect.arrival).searchParams);
assert.deepEqual([await call("secret"), await call("hello")], ["kept", "hi"]);
assert.equal((await client.listPrompts()).prompts.length, 1);
assert.equal(signIns, 1);
await client.close();
