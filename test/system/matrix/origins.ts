import http from 'node:http';
import http2 from 'node:http2';

/**
 * Serves `sites`, a handler for each host name, on ports 80 and 443 of the namespace, and logs every exchange.
 * As the public services do, it offers HTTP/2 and HTTP/1.1.
 */
export async function startOrigins(namespace, authority, sites) {
  const sockets = new Set();
  const origins = {
    connections: 0,
    tunnels: 0,
    exchanges: [],
    /** What has happened since the last call. */
    take: () => {
      const { connections, tunnels, exchanges } = origins;
      Object.assign(origins, { connections: 0, tunnels: 0, exchanges: [] });
      return { connections, tunnels, exchanges };
    },
    stop: () => {
      for (const server of [plain, secure]) server.close();
      for (const socket of sockets) socket.destroy();
    },
  };

  const onRequest = (request, response) => {
    const { method, headers, socket } = request;
    const url = new URL(
      `${socket.encrypted ? 'https' : 'http'}://${headers[':authority'] ?? headers.host}${request.url}`,
    );
    const exchange = { method, url: url.href, headers, status: undefined, bytes: 0, isRefetched: false };
    origins.exchanges.push(exchange);
    const reply = ({ status = 200, fields = {}, body = '', isRefetched = false, isPack = false }) => {
      const length = status === 304 || status === 204 ? {} : { 'content-length': Buffer.byteLength(body) };
      const sent = method === 'HEAD' ? '' : body;
      Object.assign(exchange, { status, bytes: Buffer.byteLength(sent), isRefetched, isPack });
      response.writeHead(status, { ...length, ...fields }).end(sent);
    };
    const chunks = [];
    request.on('data', (chunk) => chunks.push(chunk));
    request.on('end', async () =>
      reply(await sites[url.hostname]({ method, url, headers, body: Buffer.concat(chunks) })),
    );
  };

  const plain = http.createServer(onRequest);
  const SNICallback = (name, done) => authority.contextFor(name).then((context) => done(null, context), done);
  const secure = http2.createSecureServer({ allowHTTP1: true, SNICallback }, onRequest);
  // Port 80 is also a proxy, for a tool that is set up to use one.
  plain.on('connect', (request, socket) => {
    origins.tunnels++;
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    secure.emit('connection', socket);
  });
  for (const [server, port] of [
    [plain, 80],
    [secure, 443],
  ]) {
    server.on('connection', (socket) => {
      origins.connections++;
      sockets.add(socket.on('close', () => sockets.delete(socket)));
    });
    await namespace.listen(server, port);
  }
  namespace.mapsNames(['proxy.example.test', 'mirror.example.test', ...Object.keys(sites)]);
  return origins;
}

/** The bodies that a cache should have saved: all but those of errors, redirects and what is marked `isRefetched`. */
export function downloads(exchanges) {
  const isDownload = ({ method, status, bytes, isPack }) => (method === 'GET' || isPack) && status < 300 && bytes > 0;
  return exchanges.filter((exchange) => isDownload(exchange) && !exchange.isRefetched).map(({ url }) => url);
}
