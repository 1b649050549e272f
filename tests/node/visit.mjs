import { once } from "node:events";
import { createServer } from "node:http";

// Listens on loopback. The test plays the user: it opens the URL that `visit` prints.
export async function loopbackRedirect() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const uri = `http://127.0.0.1:${server.address().port}/callback`;
  const arrival = once(server, "request").then(([request, response]) => {
    response.end("Done.");
    server.close();
    return new URL(request.url, uri);
  });
  return { uri, arrival, visit: (url) => console.log(`Visit ${url}`) };
}
