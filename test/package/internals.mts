// Fails if something that ngcache takes from Node without its being documented stops working on this Node.
// docs/architecture.md lists them.
import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { subscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net, { type AddressInfo, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { Duplex } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import tls from 'node:tls';
import { promisify } from 'node:util';
import { createProxy } from 'ngcache';

const COMMAND = 'node_modules/.bin/ngcache';
const dir = mkdtempSync('internals-');

async function check(what: string, steps: () => Promise<void>): Promise<void> {
  const timeout = delay(60_000, undefined, { ref: false }).then(() => assert.fail('It hangs.'));
  await Promise.race([steps(), timeout]).catch((cause) => {
    throw new Error(`On Node ${process.versions.node}, this no longer holds: ${what}`, { cause });
  });
}

async function portOf(server: net.Server): Promise<number> {
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  return (server.address() as AddressInfo).port;
}

const connect = (proxy: string): Socket => net.connect(Number(new URL(proxy).port), '127.0.0.1').on('error', () => {});
const ask = (proxy: string, path: string, options: http.RequestOptions = {}): http.ClientRequest =>
  http.request(proxy, { path, agent: false, ...options }).on('error', () => {});
const answerTo = async (request: http.ClientRequest): Promise<http.IncomingMessage> =>
  (await once(request, 'response'))[0];
const tunnel = async (proxy: string, authority: string): Promise<Socket> =>
  (await once(ask(proxy, authority, { method: 'CONNECT' }).end(), 'connect'))[1].on('error', () => {});

function workersOf(parent: number): number[] {
  const isWorker = (pid: string): boolean => {
    try {
      const isChild = readFileSync(`/proc/${pid}/status`, 'utf8').includes(`\nPPid:\t${parent}\n`);
      return isChild && readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes('worker');
    } catch {
      return false;
    }
  };
  return readdirSync('/proc').filter(isWorker).map(Number);
}

// check.sh copies it from test/support/.
const { certify } = await import(String('./chain.mjs'));
const root = await certify('Root');
const intermediate = await certify('Intermediate', { by: root });
writeFileSync(`${dir}/root.pem`, root.cert);

const plain = http.createServer((request, response) =>
  response.end(request.url === '/issuer' ? intermediate.der : 'ok'),
);
plain.on('upgrade', (_, socket) =>
  socket.end('HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: echo\r\nX-Odd: a\x01b\r\n\r\n'),
);
const origin = `http://127.0.0.1:${await portOf(plain)}`;
const { key, cert } = await certify('localhost', {
  by: intermediate,
  host: 'localhost',
  issuerUrl: `${origin}/issuer`,
});
const secure = https.createServer({ key, cert }, ({ headersDistinct }, response) =>
  response.end(JSON.stringify(headersDistinct['x-twice'])),
);
const site = `localhost:${await portOf(secure)}`;

async function checkLibrary(): Promise<void> {
  // In one process with its origins, so that their last bytes and their reset arrive together.
  const proxy = await createProxy({ listen: 0, cache: { dir: `${dir}/library` } });
  await check("a client's handle is taken from the socket that Node made for it", async () => {
    // Node announces a socket right after the listener has had it.
    let isTaken = false;
    subscribe('net.server.socket', (message) => (isTaken ||= (message as { socket: Socket }).socket.destroyed));
    const client = connect(proxy.url);
    client.write(`GET ${origin}/ HTTP/1.1\r\nHost: x\r\n\r\n`);
    assert.match(String(await once(client, 'data')), /^HTTP\/1.1 200/);
    assert.ok(isTaken);
    client.destroy();
  });
  await check('a reset that comes with the last bytes cuts a body without a length', async () => {
    let sending!: Socket;
    const server = net.createServer((socket) =>
      (sending = socket).once('data', () => socket.write('HTTP/1.1 200 OK\r\n\r\npart')),
    );
    const response = await answerTo(ask(proxy.url, `http://127.0.0.1:${await portOf(server)}/`).end());
    sending.write('more');
    sending.resetAndDestroy();
    await assert.rejects(text(response));
  });
  await check('the answer to a refused upload is read after a write has failed', async () => {
    const refusal = 'HTTP/1.1 413 Too Large\r\nContent-Length: 3\r\n\r\nbig';
    const server = net.createServer((socket) =>
      socket.once('data', () => socket.pause().write(refusal, () => socket.destroy())),
    );
    const url = `http://127.0.0.1:${await portOf(server)}/`;
    for (let time = 0; time < 5; time++) {
      const options = { method: 'POST', headers: { connection: 'keep-alive' } };
      const request = ask(proxy.url, url, options).end(Buffer.alloc(8 << 20));
      assert.equal((await answerTo(request)).statusCode, 413);
      request.destroy();
    }
  });
  await proxy.close();
}

async function checkRun(): Promise<void> {
  await check("a command's fetch goes through the proxy, and Node warns of nothing", async () => {
    const script = `fetch('${origin}/').then((response) => response.text())`;
    const flags = ['run', '--cache-dir', `${dir}/run`, '--set', `https.caDir=${dir}/run-ca`];
    const { stderr } = await promisify(execFile)(
      process.execPath,
      [COMMAND, ...flags, '--', process.execPath, '-e', script],
      // The variables of this machine could name a parent proxy.
      { env: { PATH: process.env.PATH, HOME: `${process.cwd()}/${dir}` } },
    );
    assert.match(stderr, /^ngcache: 0 of 1 request/);
    assert.match(stderr, /^(?:ngcache: .*\n)*$/);
  });
}

async function checkFlags(): Promise<void> {
  await check('V8 takes the flags, and says nothing', async () => {
    const script = `const { cachedDataVersionTag } = require('node:v8');
      const untuned = cachedDataVersionTag();
      require('./node_modules/ngcache/dist/server/tuning.js').tuneRuntime();
      const work = () => cachedDataVersionTag() === untuned && setImmediate(work);
      work();`;
    const output = await promisify(execFile)(process.execPath, ['-e', script], { timeout: 50_000 });
    assert.deepEqual({ ...output }, { stdout: '', stderr: '' });
  });
}

async function checkServe(): Promise<void> {
  const settings = [`https.caDir=${dir}/ca`, `upstream.ca=${dir}/root.pem`].flatMap((setting) => ['--set', setting]);
  const flags = ['--listen', '0', '--admin-listen', '0', '--cache-dir', `${dir}/serve`, '--intercept', '*'];
  const command = spawn(process.execPath, [COMMAND, 'serve', ...flags, ...settings, '--workers', '2']);
  process.once('exit', () => command.kill());
  let errors = '';
  command.stderr.on('data', (bytes) => (errors += bytes));
  const lines = createInterface(command.stdout);
  let [proxy, admin] = ['', ''];
  await check('serve starts', async () => void ({ proxy, admin } = JSON.parse((await once(lines, 'line'))[0])));

  await check("http-proxy relays an upgrade that Node's strict parser would refuse", async () => {
    const request = ask(proxy, `${origin}/`, { headers: { connection: 'upgrade', upgrade: 'echo' } }).end();
    (await once(request, 'upgrade'))[1].destroy();
  });
  await check('HTTP/2 is served with its fields as they came, and a missing intermediate is fetched', async () => {
    const ca = await (await fetch(`${admin}/ca.pem`)).text();
    const socket = tls.connect({ socket: await tunnel(proxy, site), host: 'localhost', ca, ALPNProtocols: ['h2'] });
    const session = http2.connect(`https://${site}`, { createConnection: () => socket });
    assert.equal(await text(session.request({ 'x-twice': ['a', 'b'] })), '["a","b"]');
    session.destroy();
  });
  await check('a client that refuses the CA is logged', async () => {
    const logged = new Promise((resolve) => lines.on('line', (line) => /not trust the CA/.test(line) && resolve(line)));
    const socket = await tunnel(proxy, site);
    // Node's own client sends no alert, so it only says hello.
    const hello = new Duplex({ read() {}, write: (bytes) => socket.write(bytes) });
    tls.connect({ socket: hello, maxVersion: 'TLSv1.2' });
    await once(socket, 'data');
    const unknownCa = Buffer.from([21, 3, 3, 0, 2, 2, 48]);
    socket.end(unknownCa);
    await logged;
  });
  await check('a connection on its way to a worker that dies is closed', async () => {
    const [worker] = workersOf(command.pid!);
    process.kill(worker, 'SIGSTOP');
    // The workers take turns, so once the other has answered twice, one connection is with the stopped one.
    const clients = [0, 1, 2].map(() => connect(proxy).resume());
    for (const client of clients) client.write(`GET ${origin}/ HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n`);
    let closed = 0;
    await new Promise<void>((resolve) => {
      for (const client of clients)
        client.on('close', () => {
          if (++closed === 2) process.kill(worker, 'SIGKILL');
          else if (closed === 3) resolve();
        });
    });
  });
  await check('nothing is printed on stderr', async () => {
    assert.equal(errors, '');
    command.kill();
    await once(command, 'close');
  });
}

await Promise.all([checkLibrary(), checkRun(), checkFlags(), checkServe()]);
console.log(`What ngcache uses of Node's internals works on Node ${process.versions.node}.`);
process.exit();
