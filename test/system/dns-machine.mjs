// Runs in a namespace that has only loopback: a DNS server, an origin and the real CLI. Prints what happened as JSON.
import { spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { appendFileSync } from 'node:fs';
import http from 'node:http';
import { setTimeout as delay } from 'node:timers/promises';

const [main, hanging] = [process.argv[2], Number(process.argv[3])];
const [A, AAAA] = [1, 28];
const [SERVFAIL, NXDOMAIN] = [2, 3];
const at = (last) => ({ [A]: [127, 0, 0, last] });
const ZONE = {
  'good.test': at(2),
  'short.corp.test': at(3),
  'two.labels.corp.test': at(4),
  'two.labels': at(5),
  'no-aaaa.test': at(6),
  'second.test': at(7),
  'six.test': { [AAAA]: [...Array(15).fill(0), 1] },
};
const asked = [];

for (const server of ['127.0.0.10', '127.0.0.11']) {
  const socket = createSocket('udp4').on('message', (query, { port, address }) => {
    const labels = [];
    let end = 12;
    for (; query[end]; end += query[end] + 1) labels.push(query.toString('latin1', end + 1, end + 1 + query[end]));
    const [name, type] = [labels.join('.').toLowerCase(), query.readUInt16BE(end + 1)];
    if (type === A) asked.push(name);
    if (name.startsWith('hang') || (name.startsWith('no-aaaa') && type === AAAA)) return;
    const code = name === 'second.test' && server === '127.0.0.10' ? SERVFAIL : ZONE[name] ? 0 : NXDOMAIN;
    const data = code === 0 && ZONE[name][type];
    const head = [query[0], query[1], 0x81, 0x80 | code, 0, 1, 0, data ? 1 : 0, 0, 0, 0, 0];
    const record = data ? [0xc0, 12, 0, type, 0, 1, 0, 0, 0, 60, 0, data.length, ...data] : [];
    socket.send(Buffer.from([...head, ...query.subarray(12, end + 5), ...record]), port, address);
  });
  await once(socket.bind(53, server), 'listening');
}
const origin = http.createServer(({ socket }, response) =>
  response.setHeader('Connection', 'close').end(socket.localAddress.replace('::ffff:', '')),
);
await once(origin.listen(80), 'listening');

const command = 'echo $http_proxy; read line';
const cli = spawn(process.execPath, [main, 'run', '--', 'sh', '-c', command], { stdio: ['pipe', 'pipe', 'inherit'] });
const proxy = new URL(String((await once(cli.stdout, 'data'))[0]).trim());
const login = proxy.username && { 'Proxy-Authorization': `Basic ${btoa(`${proxy.username}:${proxy.password}`)}` };
const milliseconds = {};

async function get(host) {
  const began = performance.now();
  const headers = { Host: host, ...login };
  const request = http.get({ host: proxy.hostname, port: proxy.port, path: `http://${host}/`, headers, agent: false });
  const [response] = await once(request, 'response');
  const body = (await response.toArray()).join('');
  milliseconds[host] = Math.round(performance.now() - began);
  return response.statusCode === 200 ? body : response.statusCode;
}

let stillHanging = hanging;
for (let index = 0; index < hanging; index++) {
  get(`hang${index}.a.test`).then(
    () => stillHanging--,
    () => {},
  );
  // One after another, or the server's socket would drop some.
  while (!asked.includes(`hang${index}.a.test`)) await delay(1);
}
const answers = {};
const names = ['good.test', 'short', 'two.labels', 'no-aaaa.test', 'second.test', 'six.test', 'listed', 'missing.test'];
for (const name of [...names, 'good.test', 'missing.test']) answers[name] = await get(name);
appendFileSync('/etc/hosts', '127.0.0.9 added.test\n');
while ((answers['added.test'] = await get('added.test')) === 502) await delay(100);

const count = (name) => asked.filter((other) => other === name).length;
const report = { answers, stillHanging, queries: [count('good.test'), count('missing.test')], milliseconds };
const leaving = performance.now();
cli.stdin.end('\n');
const [code] = await once(cli, 'exit');
milliseconds.exit = Math.round(performance.now() - leaving);
console.log(JSON.stringify({ ...report, code }));
process.exit();
