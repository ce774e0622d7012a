import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { rows as downloaders } from './families/downloaders';
import { downloads } from './origins';
import { ROWS } from './rows';
import { onStage, PAYLOAD, succeeded } from './stage';

const direct = ({ exchanges }) => exchanges.filter(({ headers }) => !headers.via).map(({ url }) => url);

/** What `ngcache run` said beyond its one line of totals, or what `ngcache serve` warned of. */
const complaints = (row, { output }) =>
  row.serve
    ? (output.match(/^\{"level":(?:[456]0|"(?:warn|error|fatal)").*/gm) ?? [])
    : output.match(/ngcache: (?!uploading to the bucket|locked \d).*|.*The bucket .*/g).slice(1);

async function expectExport(stage, row, cold) {
  const { output } = await stage.ngcache(['export', '--json', 'all.warc']);
  expect(output).toMatch(/^\{.*\}\n$/);
  const { exported, skipped } = JSON.parse(output);
  if (row.strangers) {
    const archive = readFileSync(join(stage.directory, 'all.warc'), 'latin1');
    const owned = cold.exchanges.filter(({ headers }) => headers.authorization).map(({ url }) => url);
    // The challenge that a client gets before it logs in is everyone's.
    const responses = archive.split('WARC/1.1\r\n').filter((record) => /\r\n\r\nHTTP\/1\.1 (?!401)/.test(record));
    expect(owned.filter((url) => responses.some((record) => record.includes(url)))).toEqual([]);
    expect(archive).not.toContain(PAYLOAD.toString('latin1', 0, 64));
    expect(skipped.credentials).toBeGreaterThan(0);
  } else {
    expect(skipped).toEqual({});
    expect(exported).toBeGreaterThan(0);
  }
}

const lockFlags = (stage, row, name) => (row.serve ? [] : ['--lock', join(stage.directory, name)]);

/** With an empty cache and no bucket, so that every token and signature is new and every byte is checked. */
async function expectFrozen(stage, row) {
  const [cold, warm] = ['cold.lock', 'warm.lock'].map((name) => readFileSync(join(stage.directory, name), 'utf8'));
  expect(cold).toMatch(/ sha256=| id=/);
  expect(warm).toBe(cold);
  const flags = [...lockFlags(stage, row, 'cold.lock'), '--frozen'];
  const frozen = await succeeded('frozen', stage.round(flags, stage.newRunner()));
  expect(downloads(frozen.exchanges)).not.toEqual([]);
  expect([direct(frozen), complaints(row, frozen)]).toEqual([[], []]);
}

async function expectRefusals(stage, strangers = []) {
  for (const { refusal, ...changes } of strangers) {
    for (const flags of [['--offline'], [], stage.bucket]) {
      const { code, output } = await stage.round(flags, flags === stage.bucket ? stage.newRunner(changes) : changes);
      expect(output).toMatch(refusal);
      expect(code).not.toBe(0);
    }
  }
}

/** For whoever writes a row: it works without ngcache. */
async function expectControl(stage) {
  const control = await succeeded('control', stage.round());
  expect(control.exchanges).not.toEqual([]);
  expect(direct(control)).toHaveLength(control.exchanges.length);
}

test('a request that goes round the proxy is noticed', () => onStage(downloaders[0], expectControl));

test.concurrent.each(ROWS.map((row) => [row.name, row]))(
  '%s',
  (_, row) =>
    onStage(row, async (stage) => {
      if (process.env.MATRIX_VERBOSE && !row.serve) await expectControl(stage);

      const cold = await succeeded('cold', stage.round([...stage.bucket, ...lockFlags(stage, row, 'cold.lock')]));
      expect(downloads(cold.exchanges)).not.toEqual([]);
      expect(direct(cold)).toEqual([]);
      if (row.hasOwnProxy) expect(cold.tunnels).toBeGreaterThan(0);

      // These come before the warm run, because one run has to be enough.
      await expectExport(stage, row, cold);
      // Without a lock of its own, npm would look for an update that the cold run did not ask for.
      const offline = await succeeded('offline', stage.round(['--offline', ...lockFlags(stage, row, 'offline.lock')]));
      expect(offline.connections).toBe(0);

      // A second runner, which has only the bucket.
      const second = [...stage.bucket, ...lockFlags(stage, row, 'warm.lock')];
      const warm = await succeeded('warm', stage.round(second, stage.newRunner()));
      expect(direct(warm)).toEqual([]);
      expect(downloads(warm.exchanges)).toEqual([]);

      if (!row.serve) await expectFrozen(stage, row);
      await expectRefusals(stage, row.strangers);
      expect([cold, offline, warm].flatMap((round) => complaints(row, round))).toEqual([]);
    }),
  400_000,
);
