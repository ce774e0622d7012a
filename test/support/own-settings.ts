import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { dirname, join } from 'node:path';
import { originCertificate } from './certificates';
import { temporaryDirectory } from './cleanup';
import { listening, startOrigin } from './origin';
import { ngcache } from './process';

const QUICK_JVM = '-XX:TieredStopAtLevel=1 -XX:+UseSerialGC';

export const HOST = 'origin.test';

/** A proxy that knows one host, and tunnels to `origin` for it. */
export async function startParent(origin) {
  const asked = [];
  const server = http.createServer((request, response) => response.writeHead(403).end());
  server.on('connect', (request, socket) => {
    if (request.url !== `${HOST}:443`) return void socket.end('HTTP/1.1 403 Forbidden\r\n\r\n');
    asked.push(request);
    const upstream = net.connect(origin.port, '127.0.0.1').on('error', () => socket.destroy());
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(upstream).pipe(socket);
    socket.on('close', () => upstream.destroy());
  });
  const { port, authority } = await listening(server);
  return { asked, port, url: `http://${authority}` };
}

/** An origin that only a user's own root vouches for, and that only the user's own proxy reaches. */
export async function ownSettings() {
  const { tls, caFile } = await originCertificate(HOST);
  const origin = await startOrigin({ tls });
  const parent = await startParent(origin);
  const home = temporaryDirectory();
  const written = {};
  return {
    origin,
    parent,
    home,
    ca: caFile,
    proxy: parent.url,
    url: `https://${HOST}`,
    write(files = {}) {
      for (const [name, content] of Object.entries(files)) {
        mkdirSync(dirname(join(home, name)), { recursive: true });
        writeFileSync(join(home, name), (written[name] = content));
      }
    },
    edited: () => Object.keys(written).filter((name) => readFileSync(join(home, name), 'utf8') !== written[name]),
    run: (command, env, flags = []) =>
      ngcache(['run', ...flags, '--', ...command], {
        cwd: home,
        env: { HOME: home, XDG_CONFIG_HOME: join(home, '.config'), JDK_JAVA_OPTIONS: QUICK_JVM, ...env },
      }),
  };
}
