// Runs the http-cache-tests suite through the real proxy, in forward mode and with default settings.
// The argument, if any, is a checkout of http-tests/cache-tests.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import http from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { checkedOutSuite, releasedSuite } from './suites.mjs';

const OPTIMAL_SHARE = 0.9;
const [checkout] = process.argv.slice(2);
const { suites, handlers, deviations, run } = await (checkout ? checkedOutSuite(checkout) : releasedSuite());

// The suite's own server listens on every interface, so its handlers are mounted on loopback here.
async function startOrigin() {
  const server = http.createServer((request, response) => {
    const [, name, ...rest] = new URL(request.url, 'http://origin').pathname.split('/');
    if (handlers[name]) handlers[name](rest, request, response);
    else response.writeHead(404).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server;
}

async function startProxy(directory) {
  const main = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
  const flags = ['--listen', '0', '--admin-listen', '0', '--cache-dir', directory];
  const child = spawn(process.execPath, [main, ...flags], { cwd: directory, stdio: ['ignore', 'pipe', 'inherit'] });
  const [line] = await once(createInterface(child.stdout), 'line');
  return { child, url: JSON.parse(line).proxy };
}

const directory = mkdtempSync(join(tmpdir(), 'ngcache-conformance-'));
const lastStatus = new Map();
const origin = await startOrigin();
const proxy = await startProxy(directory);
const watched = (fetch) => async (url, init) => {
  const response = await fetch(url, init);
  if (url.includes('/test/')) lastStatus.set(new Map(init.headers).get('Test-ID'), response.status);
  return response;
};
let results;
try {
  results = await run(`http://127.0.0.1:${origin.address().port}`, proxy.url, watched);
} finally {
  proxy.child.kill();
  await once(proxy.child, 'exit');
  origin.close();
  rmSync(directory, { recursive: true });
}

const tests = suites.flatMap((suite) => suite.tests).filter((test) => !test.browser_only);
const passes = (id) => results[id] === true && (tests.find((test) => test.id === id).depends_on ?? []).every(passes);
const ofKind = (kind) =>
  tests.filter((test) => !test.cdn_only && (test.kind ?? 'required') === kind).map((test) => test.id);
const why = (id) => (results[id] === true ? 'a test that it depends on failed' : String(results[id]));
const [required, optimal] = [ofKind('required'), ofKind('optimal')];

const broken = required.filter((id) => !passes(id) && !deviations[id]);
const outdated = Object.keys(deviations).filter((id) => passes(id) || lastStatus.get(id) !== deviations[id].status);
const missed = optimal.filter((id) => !passes(id));
for (const id of broken) console.log(`FAILED ${id}: ${why(id)}`);
for (const id of outdated)
  console.log(`FAILED ${id}: ends in ${lastStatus.get(id)}, not as deviations.json says: ${why(id)}`);
for (const id of missed) console.log(`optimal, not passed: ${id}: ${why(id)}`);

const count = (ids) => `${ids.filter(passes).length} of ${ids.length}`;
const deviating = required.filter((id) => deviations[id]).length;
const rest = deviating > 0 ? `, and ${deviating} where the RFC says otherwise (deviations.json)` : '';
console.log(`required: ${count(required)}${rest}`);
console.log(`optimal: ${count(optimal)}`);
process.exitCode = broken.length + outdated.length === 0 && 1 - missed.length / optimal.length >= OPTIMAL_SHARE ? 0 : 1;
