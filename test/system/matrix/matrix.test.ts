import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { downloads } from './origins';
import { ROWS } from './rows';
import { onStage, succeeded } from './stage';

const direct = ({ exchanges }) => exchanges.filter(({ headers }) => !headers.via).map(({ url }) => url);

test.concurrent.each(ROWS.map((row) => [row.name, row]))(
  '%s',
  (_, row) =>
    onStage(row, async (stage) => {
      const control = await succeeded('control', stage.round());
      expect(direct(control)).toHaveLength(control.exchanges.length);

      const cold = await succeeded('cold', stage.round([]));
      expect(downloads(cold.exchanges)).not.toEqual([]);
      expect(direct(cold)).toEqual([]);
      if (row.hasOwnProxy) expect(cold.tunnels).toBeGreaterThan(0);
      if (row.isUncached) return;

      const warm = await succeeded('warm', stage.round([]));
      expect(direct(warm)).toEqual([]);
      expect(downloads(warm.exchanges)).toEqual([]);

      const offline = await succeeded('offline', stage.round(['--offline']));
      expect(offline.connections).toBe(0);

      const { output } = await stage.ngcache(['export', '--json', 'all.warc']);
      const { exported, skipped } = JSON.parse(output);
      if (row.strangers) {
        const archive = readFileSync(join(stage.directory, 'all.warc'), 'latin1');
        const owned = cold.exchanges.filter(({ headers }) => headers.authorization).map(({ url }) => url);
        expect(owned.filter((url) => archive.includes(url))).toEqual([]);
        expect(skipped.credentials).toBeGreaterThan(0);
      } else {
        expect(skipped).toEqual({});
        expect(exported).toBeGreaterThan(0);
      }

      for (const { refusal, ...stranger } of row.strangers ?? []) {
        for (const flags of [['--offline'], []]) {
          const { code, output } = await stage.round(flags, stranger);
          expect(output).toMatch(refusal);
          expect(code).not.toBe(0);
        }
      }
    }),
  400_000,
);
