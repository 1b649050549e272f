import assert from "node:assert/strict";
import { Client, StreamableHTTPClientTransport, UnauthorizedError } from "@modelcontextprotocol/client";
import { inMemory } from "./auth_provider.mjs";
import { loopbackRedirect } from "./visit.mjs";

const redirect = await loopbackRedirect();
const saved = {};
const authProvider = inMemory(redirect, saved);
const transport = () => new StreamableHTTPClientTransport(new URL(process.argv[2]), { authProvider });
const newClient = () => new Client({ name: "test", version: "1" });

const first = transport();
await assert.rejects(newClient().connect(first), UnauthorizedError);
await first.finishAuth((await redirect.arrival).searchParams);

const client = newClient();
await client.connect(transport());
const before = saved.tokens.refresh_token;
saved.tokens.access_token = "stale";
const result = await client.callTool({ name: "whoami", arguments: {} });
assert.notEqual(saved.tokens.refresh_token, before);
console.log(JSON.stringify(result.structuredContent));
await client.close();
