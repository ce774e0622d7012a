import { benchmark, choiceOption, type CommonFlags, count, run } from '../harness/command';
import { reserveProxyCore } from '../harness/cores';
import { saveResults } from '../harness/results';
import { type Scope, withScope } from '../harness/scope';
import { type Timing, withTimingFlags } from '../load/trial';
import { requireWrk } from '../load/wrk';
import { startFastestOrigin } from '../origins/fastest';
import { accessLogCost, idleConnectionCost } from './overheads';
import { entryCountCost } from './entries';
import type { Finding, Setting } from './setting';

interface Flags extends CommonFlags, Timing {
  only: string[];
  idle: number;
  entries: number[];
}

const PARTS: Record<string, (scope: Scope, setting: Setting, flags: Flags) => Promise<Finding>> = {
  log: accessLogCost,
  idle: (scope, setting, { idle }) => idleConnectionCost(scope, setting, idle),
  entries: (scope, setting, { entries }) => entryCountCost(scope, setting, entries),
};

const command = withTimingFlags(benchmark('bench:scale', 'scale', 'What logs, idle clients and a full cache cost.'))
  .addOption(choiceOption('--only <parts>', Object.keys(PARTS)))
  .option('--idle <n>', 'idle connections; `ulimit -Hn` must be higher', count, 10_000)
  .option('--entries <counts>', 'cache sizes to compare', (text) => text.split(',').map(count), [100_000, 1_000_000]);

run<Flags>(command, async (flags) => {
  requireWrk();
  const core = reserveProxyCore();
  const results: Record<string, object> = {};
  const failures: string[] = [];
  for (const name of flags.only) {
    const finding = await withScope(async (scope) => {
      const origin = await startFastestOrigin(scope, []);
      return PARTS[name]!(scope, { origin, core, timing: flags, nodeOptions: flags.nodeOptions }, flags);
    });
    results[name] = finding.figures;
    failures.push(...finding.failures.map((failure) => `${name}: ${failure}`));
  }
  saveResults(flags, { ...results, failures });
  return failures;
});
