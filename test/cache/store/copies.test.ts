import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { findFault } from '../../../cache/store/copies/check';
import { isOriginal } from '../../../cache/store/copies/identity';
import { openReadOnlyCopy } from '../../../cache/store/copies/recover';
import { temporaryDirectory } from '../../support/cleanup';
import { eventually } from '../../support/eventually';
import { content, file, KiB, startOrigin } from '../../support/origin';
import { serve } from '../../support/process';
import { scene } from '../../support/scene';

const PAGE = 4096;
const bodyOf = (path) => content(Number(path.split('/')[1]), path);
const pathsOf = (name, length) =>
  Array.from({ length }, (_, index) => `/${[300 * KiB, 9000][index] ?? 1000}/${name}${1000 + index}`);
const OLD = pathsOf('old', 60);

/** A proxy that has stored `OLD`, and whose log has since been moved into the database. */
async function live() {
  const origin = await startOrigin();
  const fields = (path) => (path.endsWith('7') ? { 'x-long': 'x'.repeat(6000) } : {});
  origin.handles((request, response) =>
    file(origin, bodyOf(request.url), { fields: fields(request.url) })(request, response),
  );
  const proxy = await serve(origin, { log: { access: false } });
  const database = join(proxy.cacheDirectory, 'index.sqlite');
  const store = async (paths) => {
    for (const path of paths) await proxy.client.get(path);
    await proxy.admin.stats();
  };
  const checkpointed = (path) => eventually(() => expect(readFileSync(database).includes(bodyOf(path))).toBe(true));
  await store(OLD);
  await proxy.admin.call('PATCH', '/api/entry', {
    url: origin.url + OLD[3],
    body: { pinned: true, tags: ['kept'] },
    headers: { 'content-type': 'application/json' },
  });
  await store(['/1000/last']);
  await checkpointed('/1000/last');
  await proxy.admin.stats();
  const copy = () => {
    const dir = temporaryDirectory();
    cpSync(proxy.cacheDirectory, dir, { recursive: true });
    return dir;
  };
  return { origin, proxy, store, checkpointed, copy };
}

/** Opens the directory offline, and returns those of the paths that it serves. */
async function open(origin, dir, paths) {
  const opened = await scene({ cache: { dir, offline: true } }, { origin, clock: { now: Date.now } });
  const served = [];
  for (const path of paths) {
    const response = await opened.client.get(path);
    if (response.status === 504) continue;
    expect(response).toHaveBody(bodyOf(path));
    served.push(path);
  }
  const said = opened.logs.filter(({ level, dir, movedTo }) => level >= 40 && (dir || movedTo)).map(({ msg }) => msg);
  return { ...opened, served, said };
}

function change(dir, edit) {
  const path = join(dir, 'index.sqlite');
  writeFileSync(path, edit(readFileSync(path)));
}

/** The database from before many changes, with the log from after them. */
async function torn() {
  const { origin, proxy, store, checkpointed, copy } = await live();
  const early = copy();
  await store(pathsOf('middle', 60));
  await checkpointed(pathsOf('middle', 60).at(-1));
  await store(pathsOf('late', 10));
  const dir = copy();
  cpSync(join(early, 'index.sqlite'), join(dir, 'index.sqlite'));
  await proxy.stop();
  return { origin, dir };
}

test('a sound copy of a running proxy is checked once, and the original never', async () => {
  const { origin, proxy, copy } = await live();
  const dir = copy();
  await proxy.stop('SIGKILL');
  expect([await isOriginal(proxy.cacheDirectory), await isOriginal(dir)]).toEqual([true, false]);
  expect(await open(origin, dir, OLD)).toMatchObject({ served: OLD, said: [] });
  expect(await isOriginal(dir)).toBe(true);
});

test('a database and a log that do not fit are rebuilt, once among several processes and after a crash', async () => {
  const { origin, dir } = await torn();
  mkdirSync(join(dir, 'rebuilding'));
  writeFileSync(join(dir, 'rebuilding/index.sqlite'), 'what a killed process left');
  const both = await Promise.all([1, 2].map(() => open(origin, dir, [...OLD, ...pathsOf('late', 10)])));
  expect(both.flatMap(({ said }) => said)).toEqual([expect.stringContaining('its database was rebuilt')]);
  for (const { served } of both) expect(served).toEqual(expect.arrayContaining(OLD));
  expect(await both[0].admin.urls({ tag: 'kept' })).toEqual([origin.url + OLD[3]]);
  expect(existsSync(join(dir, 'rebuilding'))).toBe(false);
  const sql = await openReadOnlyCopy(dir, pino({ enabled: false }));
  expect(await findFault(sql, () => {})).toBeUndefined();
  await sql.close();
});

test('for a read-only directory, the rebuilt database lies elsewhere', async () => {
  const { origin, dir } = await torn();
  rmSync(join(dir, 'index.sqlite-shm'));
  const before = readFileSync(join(dir, 'index.sqlite'));
  const sql = await openReadOnlyCopy(dir, pino({ enabled: false }));
  const records = await sql.run(() => sql.records.get(OLD.map((path) => origin.url + path)));
  expect(records).not.toContain(undefined);
  expect(await findFault(sql, () => {})).toBeUndefined();
  await sql.close();
  expect({ body: readFileSync(join(dir, 'index.sqlite')) }).toHaveBody(before);
});

test("a record that has been given another's body is dropped, although SQLite finds nothing wrong", async () => {
  const { origin, proxy, copy } = await live();
  await proxy.stop();
  const dir = copy();
  writeFileSync(join(dir, 'index.sqlite-wal'), '');
  change(dir, (bytes) => {
    const text = bytes.toString('latin1');
    const [own, ...others] = OLD.slice(20, 26).map(
      (path) => new RegExp(`${path}\\{.*?("body":\\{.*?\\})`).exec(text)[1],
    );
    // The length of a checksum in digits varies.
    const other = others.find(({ length }) => length === own.length);
    return Buffer.from(text.replaceAll(own, other), 'latin1');
  });
  expect((await open(origin, dir, OLD)).served).toEqual(OLD.filter((path) => path !== OLD[20]));
});

test('whatever pages are out of place, only right bytes are served; with none left, it is set aside', async () => {
  const { origin, proxy, copy } = await live();
  await proxy.stop();
  for (const share of [0.05, 0.1, 0.3, 1]) {
    const dir = copy();
    writeFileSync(join(dir, 'index.sqlite-wal'), '');
    change(dir, (bytes) => {
      const [original, pages, dice] = [Buffer.from(bytes), bytes.length / PAGE, content(bytes.length, share)];
      for (let page = 1; page < pages; page++) {
        const from = (dice[2 * page] % pages) * PAGE;
        if (dice[2 * page + 1] < 256 * share) (share < 1 ? original : dice).copy(bytes, page * PAGE, from, from + PAGE);
      }
      return bytes;
    });
    const { said, served } = await open(origin, dir, OLD);
    expect(said).toEqual([expect.stringMatching(served.length > 0 ? /was rebuilt/ : /was set aside/)]);
  }
});
