import { join } from 'node:path';
import { benchmark, type CommonFlags, count, positive, run, sizeOption } from '../harness/command';
import { type Link, startLink } from '../harness/link';
import { LOOPBACK } from '../harness/ports';
import { printTable, saveResults, verdict } from '../harness/results';
import { type Scope, withScope } from '../harness/scope';
import { formatSpread, median, spreadOf } from '../harness/statistics';
import { KiB, mebibytes, times, whole } from '../harness/units';
import { startNgcache } from '../proxies/ngcache';
import { git, Repository } from './repository';
import { startGitServer } from './server';

const SLOWEST_COLD = 1.2;
const LEAST_WARM_SPEED_UP = 3;
const NAME = 'sample.git';

interface Flags extends CommonFlags {
  size: number;
  commits: number;
  mbits: number;
  delay: number;
  rounds: number;
}

interface Clone {
  ms: number;
  /** All that crossed the link from the origin, heads and refs included. */
  originBytes: number;
}

type Figures = Record<'direct' | 'cold' | 'warm' | 'afterCommit', Clone[]>;

/** A full clone with its checkout. The result is checked outside the measured time. */
function clone(repository: Repository, link: Link, proxy: string): Promise<Clone> {
  return withScope(async (scope) => {
    const directory = scope.directory('clone');
    const [began, before] = [performance.now(), link.bytesReceived()];
    await git(directory, ['-c', `http.proxy=${proxy}`, 'clone', '-q', `http://${LOOPBACK}:${link.port}/${NAME}`, '.']);
    const ms = performance.now() - began;
    await git(directory, ['fsck', '--connectivity-only']);
    if ((await git(directory, ['rev-parse', 'HEAD'])) !== (await repository.tip()))
      throw new Error('A clone did not end at the newest commit.');
    return { ms, originBytes: link.bytesReceived() - before };
  });
}

async function measure(scope: Scope, flags: Flags): Promise<Figures> {
  const root = scope.directory('origin');
  const repository = new Repository(join(root, NAME));
  await repository.create(flags.commits, flags.size);
  const limits = { delay: flags.delay, bitsPerSecond: flags.mbits * 1e6 };
  const link = await startLink(scope, await startGitServer(scope, root), limits);
  const figures: Figures = { direct: [], cold: [], warm: [], afterCommit: [] };
  for (let round = 0; round < flags.rounds; round++) {
    figures.direct.push(await clone(repository, link, ''));
    await withScope(async (own) => {
      const { port } = await startNgcache(own, { config: { presets: ['git'] }, nodeOptions: flags.nodeOptions });
      const throughProxy = (): Promise<Clone> => clone(repository, link, `http://${LOOPBACK}:${port}`);
      figures.cold.push(await throughProxy());
      figures.warm.push(await throughProxy());
      await repository.addSmallCommit();
      figures.afterCommit.push(await throughProxy());
    });
  }
  return figures;
}

const command = benchmark('bench:git', 'git', 'Clones over a limited link, direct and through ngcache.')
  .addOption(sizeOption('--size <size>', 'least size of the repository', '100MiB'))
  .option('--commits <count>', 'commits in the repository', count, 3000)
  .option('--mbits <rate>', 'rate of the link, in Mbit/s', positive, 100)
  .option('--delay <ms>', 'round trip of the link', positive, 20)
  .option('--rounds <count>', 'runs per case', count, 3);

run<Flags>(command, async (flags) => {
  const figures = await withScope((scope) => measure(scope, flags));
  const { direct, cold, warm, afterCommit } = figures;
  const bytesOf = (clones: Clone[]): number => median(clones.map(({ originBytes }) => originBytes));
  const ratioOf = (clones: Clone[]): number => median(clones.map(({ ms }) => ms)) / median(direct.map(({ ms }) => ms));
  const row = (name: string, clones: Clone[], target = ''): string[] => [
    name,
    formatSpread(spreadOf(clones.map(({ ms }) => ms))),
    times(ratioOf(clones)),
    whole(bytesOf(clones) / KiB),
    target,
  ];
  const [isColdMet, isWarmMet] = [ratioOf(cold) <= SLOWEST_COLD, ratioOf(warm) <= 1 / LEAST_WARM_SPEED_UP];
  printTable(`git clone: ${mebibytes(bytesOf(direct))} in ${whole(flags.commits)} commits, at ${flags.mbits} Mbit/s`, [
    ['', 'ms', 'Time against direct', 'KiB from the origin', 'Target'],
    row('Direct', direct),
    row('Cold', cold, `at most ${SLOWEST_COLD} times as slow: ${verdict(isColdMet)}`),
    row('Warm', warm, `at least ${LEAST_WARM_SPEED_UP} times as fast: ${verdict(isWarmMet)}`),
    row('After a commit', afterCommit),
  ]);
  saveResults(flags, figures);
  return [];
});
