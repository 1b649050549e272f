// A strict, certified client library as the judge: it throws on any departure from the RFCs.
import assert from "node:assert/strict";
import * as oauth from "oauth4webapi";
import { loopbackRedirect } from "./visit.mjs";

const [resource, client_id, secret] = process.argv.slice(2);
const client = { client_id };
const auth = oauth.ClientSecretBasic(secret);
const options = { [oauth.allowInsecureRequests]: true };

const resourceUrl = new URL(resource);
const described = await oauth.processResourceDiscoveryResponse(
  resourceUrl,
  await oauth.resourceDiscoveryRequest(resourceUrl, options),
);
const issuer = new URL(described.authorization_servers[0]);
const as = await oauth.processDiscoveryResponse(
  issuer,
  await oauth.discoveryRequest(issuer, { ...options, algorithm: "oauth2" }),
);

const redirect = await loopbackRedirect();
const [verifier, state] = [oauth.generateRandomCodeVerifier(), oauth.generateRandomState()];
const query = new URLSearchParams({
  client_id,
  state,
  resource,
  response_type: "code",
  redirect_uri: redirect.uri,
  code_challenge: await oauth.calculatePKCECodeChallenge(verifier),
  code_challenge_method: "S256",
});
redirect.visit(`${as.authorization_endpoint}?${query}`);
const answer = oauth.validateAuthResponse(as, client, await redirect.arrival, state);
const first = await oauth.processAuthorizationCodeResponse(
  as,
  client,
  await oauth.authorizationCodeGrantRequest(as, client, auth, answer, redirect.uri, verifier, options),
);

const refresh = async ({ refresh_token }) =>
  oauth.processRefreshTokenResponse(
    as,
    client,
    await oauth.refreshTokenGrantRequest(as, client, auth, refresh_token, options),
  );
const isActive = async ({ access_token }) => {
  const response = await oauth.introspectionRequest(as, client, auth, access_token, options);
  return (await oauth.processIntrospectionResponse(as, client, response)).active;
};

const second = await refresh(first);
const request = new Request(resource, { headers: { authorization: `Bearer ${second.access_token}` } });
const claims = await oauth.validateJwtAccessToken(as, request, resource, options);
await assert.rejects(oauth.validateJwtAccessToken(as, request, `${resource}/other`, options));
assert.deepEqual([await isActive(first), await isActive(second)], [false, true]);

await oauth.processRevocationResponse(
  await oauth.revocationRequest(as, client, auth, second.refresh_token, options),
);
assert.equal(await isActive(second), false);
await assert.rejects(refresh(second), { error: "invalid_grant" });
await assert.rejects(
  oauth.protectedResourceRequest(second.access_token, "POST", resourceUrl, undefined, null, options),
  (error) => error.cause[0].parameters.error === "invalid_token",
);
console.log(JSON.stringify(claims));
