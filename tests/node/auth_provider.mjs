// What the TypeScript SDK needs of an app, with its credentials kept in `saved`.
export const inMemory = (redirect, saved = {}) => ({
  redirectUrl: redirect.uri,
  clientMetadata: { client_name: "TypeScript SDK", redirect_uris: [redirect.uri] },
  clientInformation: () => saved.client,
  saveClientInformation: (client) => void (saved.client = client),
  tokens: () => saved.tokens,
  saveTokens: (tokens) => void (saved.tokens = tokens),
  codeVerifier: () => saved.verifier,
  saveCodeVerifier: (verifier) => void (saved.verifier = verifier),
  discoveryState: () => saved.discovery,
  saveDiscoveryState: (discovery) => void (saved.discovery = discovery),
  redirectToAuthorization: redirect.visit,
});
