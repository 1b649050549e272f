// A real OpenID provider. Its refresh tokens rotate, and reusing one ends the grant.
import Provider from "oidc-provider";

const [port, redirectUri] = process.argv.slice(2);
const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [
    {
      client_id: "site",
      client_secret: "provider+secret",
      redirect_uris: [redirectUri],
      grant_types: ["authorization_code", "refresh_token"],
    },
  ],
  cookies: { keys: ["for tests only"] },
  pkce: { required: () => true },
  rotateRefreshToken: true,
});

const grants = new Set();
provider.on("grant.saved", (grant) => grants.add(grant));
provider.on("grant.success", ({ oidc }) => console.log(`granted ${oidc.params.grant_type}`));
provider.use(async (context, next) => {
  if (context.path !== "/revoke-every-grant") return next();
  await Promise.all([...grants].map((grant) => grant.destroy()));
  context.status = 204;
});
provider.listen(Number(port), "127.0.0.1");
