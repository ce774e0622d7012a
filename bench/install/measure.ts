import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { makeServerIdentity } from '../harness/certificates';
import { run } from '../harness/command';
import { startLink } from '../harness/link';
import { saveResults } from '../harness/results';
import { type Scope, withScope } from '../harness/scope';
import { mebibytes } from '../harness/units';
import { commandLine, type Flags } from './flags';
import { setUpNamespace } from './namespace';
import { npmWorkload } from './npm';
import { pipWorkload } from './pip';
import { startRegistry } from './registry';
import { printSamples, problemsOf, type Sample } from './report';
import { type Setting, type State, type WayName, WAYS } from './ways';

// The part of the benchmark that main.ts starts inside the namespace.

const HTTPS_PORT = 443;

/** Each round starts with another way, so that a drifting machine favours none. */
async function alternate(setting: Setting, ways: readonly WayName[], rounds: number): Promise<Sample[]> {
  const samples: Sample[] = [];
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < ways.length; turn++) {
      const way = ways[(round + turn) % ways.length]!;
      const installs = await withScope((scope) => WAYS[way](scope, setting));
      for (const [state, install] of Object.entries(installs)) samples.push({ way, state: state as State, ...install });
      const times = Object.values(installs).map(({ seconds }) => `${seconds.toFixed(1)} s`);
      console.error(`${setting.workload.title}, round ${round + 1}, ${way}: ${times.join(', ')}`);
    }
  }
  return samples;
}

async function measure(scope: Scope, flags: Flags): Promise<string[]> {
  const { only, delay, mbits, rounds, nodeOptions } = flags;
  const workloads = only.map((tool) => (tool === 'npm' ? npmWorkload() : pipWorkload()));
  const resources = new Map(workloads.flatMap((workload) => [...workload.resources]));
  const hosts = [...new Set([...resources.keys()].map((url) => new URL(url).host))];
  const identity = makeServerIdentity(scope, hosts);
  setUpNamespace(scope, hosts, identity.ca);
  const roots = join(scope.directory('roots'), 'ca.pem');
  writeFileSync(roots, identity.ca);
  const registry = await startRegistry(scope, identity, resources);
  const link = await startLink(scope, registry.port, { delay, bitsPerSecond: mbits * 1e6 }, HTTPS_PORT);

  const results: Record<string, Sample[]> = {};
  const failures = new Set<string>();
  for (const workload of workloads) {
    const setting = { workload, registry, link, roots, nodeOptions };
    const ways = ['direct', ...flags.ways.filter((way) => way !== 'verdaccio' || workload.mirror === 'npm')];
    // Not timed: it brings the tool's own files into memory.
    const { cold: reference } = await WAYS.direct(scope, setting);
    const samples = (results[workload.title] = await alternate(setting, ways as WayName[], rounds));
    const size = `${reference.packages} packages, ${mebibytes(reference.originBytes)}`;
    printSamples(`${workload.title}: ${size}, at ${mbits} Mbit/s and ${delay} ms`, samples);
    for (const problem of samples.flatMap((sample) => problemsOf(sample, reference))) {
      failures.add(`${workload.title}, ${problem}`);
    }
  }
  saveResults(flags, { results, failures: [...failures] });
  return [...failures];
}

run<Flags>(commandLine(), (flags) => withScope((scope) => measure(scope, flags)));
