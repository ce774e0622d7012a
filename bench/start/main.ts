import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { basename, join } from 'node:path';
import { makeServerIdentity } from '../harness/certificates';
import { benchmark, type CommonFlags, count, run } from '../harness/command';
import { listen, LOOPBACK } from '../harness/ports';
import { requireProgram } from '../harness/programs';
import { printTable, saveResults, verdict } from '../harness/results';
import { type Scope, withScope } from '../harness/scope';
import { formatSpread, median, spreadOf, sum } from '../harness/statistics';
import { times, whole } from '../harness/units';

const ROOT = join(__dirname, '../../..');
const TARGET = 3;
/** The code cache grows during the first starts. */
const WARM_UP_ROUNDS = 3;
/** The unit of the times in /proc, in milliseconds. */
const TICK = 10;
const BODY = 'answered';
const NODE = '`node -e 0`';
const TRUE = '`run -- true`';

interface Flags extends CommonFlags {
  rounds: number;
}

interface Start {
  readonly args: readonly string[];
  readonly home: string;
  /** Timed until it prints this, and not until it ends. */
  readonly prints?: string;
}

/** In milliseconds. */
interface Sample {
  readonly wall: number;
  readonly cpu: number;
}

/** A copy of the build with no code cache yet. Returns its directory. */
function install(scope: Scope): string {
  const directory = scope.directory('start');
  const filter = (path: string): boolean => basename(path) !== 'code-cache';
  for (const name of ['dist', 'package.json'])
    cpSync(join(ROOT, name), join(directory, name), { recursive: true, preserveTimestamps: true, filter });
  symlinkSync(join(ROOT, 'node_modules'), join(directory, 'node_modules'));
  return directory;
}

async function startOrigins(scope: Scope): Promise<{ plain: string; secure: string; caFile: string }> {
  const { ca, ...identity } = makeServerIdentity(scope);
  const caFile = join(scope.directory('ca'), 'ca.pem');
  writeFileSync(caFile, ca);
  const answer: http.RequestListener = (_, response) => response.end(BODY);
  const [plain, secure] = [http.createServer(answer), https.createServer(identity, answer)];
  for (const server of [plain, secure]) scope.defer(() => server.close().closeAllConnections());
  return {
    plain: `http://${LOOPBACK}:${await listen(plain)}/`,
    secure: `https://${LOOPBACK}:${await listen(secure)}/`,
    caFile,
  };
}

/** That of the children which have ended, and of theirs. */
function childrenCpu(): number {
  const fields = readFileSync('/proc/self/stat', 'latin1').replace(/.*\) /s, '').split(' ');
  return TICK * (Number(fields[13]) + Number(fields[14]));
}

async function measure({ args, home, prints }: Start, variables: NodeJS.ProcessEnv): Promise<Sample> {
  const env = { PATH: process.env.PATH, HOME: home, ...variables };
  const [cpuBefore, began] = [childrenCpu(), performance.now()];
  const child = spawn(process.execPath, args, { cwd: home, env, stdio: ['ignore', 'pipe', 'pipe'] });
  const output = { stdout: '', stderr: '' };
  let printedAt: number | undefined;
  child.stdout.on('data', (bytes) => ((printedAt ??= performance.now()), (output.stdout += bytes)));
  child.stderr.on('data', (bytes) => (output.stderr += bytes));
  const [code] = await once(child, 'close');
  const wall = (printedAt ?? performance.now()) - began;
  const isThroughProxy = prints === undefined || output.stderr.includes(' of 1 requests');
  if (code !== 0 || output.stdout !== (prints ?? '') || !isThroughProxy)
    throw new Error(`node ${args.join(' ')} failed:\n${output.stdout}${output.stderr}`);
  return { wall, cpu: childrenCpu() - cpuBefore };
}

async function measureAll(scope: Scope, { rounds, nodeOptions }: Flags): Promise<Record<string, Sample[]>> {
  const [used, fresh, home] = [install(scope), install(scope), scope.directory('home')];
  const { plain, secure, caFile } = await startOrigins(scope);
  const curl = ['--', requireProgram('curl', 'curl'), '--silent', '--show-error'];
  const runIn = (directory: string, ...args: string[]): string[] => [
    ...nodeOptions,
    join(directory, 'dist/cli/main.js'),
    'run',
    ...args,
  ];
  const cases: Record<string, () => Promise<Sample>> = {
    [NODE]: () => measure({ args: ['-e', '0'], home }, {}),
    [TRUE]: () => measure({ args: runIn(used, '--', 'true'), home }, {}),
    '`run --offline -- true`': () => measure({ args: runIn(used, '--offline', '--', 'true'), home }, {}),
    'First answer over HTTP': () => measure({ args: runIn(used, ...curl, plain), home, prints: BODY }, {}),
    'First answer over HTTPS': () =>
      measure({ args: runIn(used, ...curl, secure), home, prints: BODY }, { CURL_CA_BUNDLE: caFile }),
    'First start after installing': () => {
      rmSync(join(fresh, 'dist/code-cache'), { recursive: true, force: true });
      return measure({ args: runIn(fresh, '--', 'true'), home: scope.directory('home') }, {});
    },
  };
  const samples: Record<string, Sample[]> = {};
  for (let round = -WARM_UP_ROUNDS; round < rounds; round++) {
    for (const [name, start] of Object.entries(cases)) {
      const sample = await start();
      if (round >= 0) (samples[name] ??= []).push(sample);
    }
  }
  return samples;
}

const command = benchmark('bench:start', 'start', 'How long `ngcache run` takes, beside a Node that does nothing.');
run<Flags>(command.option('--rounds <count>', 'starts per case', count, 21), async (flags) => {
  const samples = await withScope((scope) => measureAll(scope, flags));
  const wallsOf = (name: string): number[] => samples[name]!.map(({ wall }) => wall);
  const ratioOf = (name: string): number => median(wallsOf(name)) / median(wallsOf(NODE));
  printTable('Start-up', [
    ['Case', 'ms (range)', 'Ratio', 'CPU ms'],
    ...Object.entries(samples).map(([name, all]) => [
      name,
      formatSpread(spreadOf(wallsOf(name))),
      times(ratioOf(name)),
      whole(sum(all.map(({ cpu }) => cpu)) / all.length),
    ]),
  ]);
  console.log(`\n${TRUE} within ${TARGET} times ${NODE}: ${verdict(ratioOf(TRUE) <= TARGET)}`);
  saveResults(flags, { samples });
  return [];
});
