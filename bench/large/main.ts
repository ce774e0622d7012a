import { formatSize } from '../../config/quantities';
import { benchmark, choiceOption, type CommonFlags, run, sizeOption } from '../harness/command';
import { printTable, saveResults } from '../harness/results';
import { times } from '../harness/units';
import { ngcacheContender } from '../proxies/ngcache';
import { installedPeers, PEER_NAMES } from '../proxies/peers';
import { hugeDownload } from './download';
import { type Performance, play } from './play';
import { SCENARIOS } from './scenarios';

interface Flags extends CommonFlags {
  only: string[];
  peers: string[];
  huge: number;
  size: number;
}

interface Played extends Performance {
  scenario: string;
  proxy: string;
}

const command = benchmark('bench:large', 'large', 'Memory and origin traffic for large downloads.')
  .addOption(choiceOption('--only <parts>', ['download', ...Object.keys(SCENARIOS)]))
  .addOption(choiceOption('--peers <names>', PEER_NAMES).default(['squid'], 'squid'))
  .addOption(sizeOption('--huge <size>', 'the file in "download" and "middle"', '5GiB'))
  .addOption(sizeOption('--size <size>', 'the file in the other parts', '64MiB'));

run<Flags>(command, async (flags) => {
  const download = flags.only.includes('download') ? await hugeDownload(flags.huge, flags.nodeOptions) : undefined;
  const failures = [...(download?.failures ?? [])];
  const contenders = [ngcacheContender(flags.nodeOptions), ...installedPeers(flags.peers)];
  const scenarios: Played[] = [];
  for (const [name, scenario] of Object.entries(SCENARIOS).filter(([name]) => flags.only.includes(name))) {
    for (const contender of contenders) {
      const played = await play(scenario, contender, scenario.isHuge ? flags.huge : flags.size);
      scenarios.push({ scenario: name, proxy: contender.name, ...played });
      const isLetDown = Object.keys(played.clients).some((outcome) => outcome !== 'complete');
      if (contender.name === 'ngcache' && isLetDown) failures.push(`${name}: ${clientsOf(played)}`);
    }
  }
  if (scenarios.length > 0) printScenarios(scenarios);
  const versions = contenders.map(({ name, version }) => `${name} ${version}`).join(', ');
  saveResults(flags, { versions, download: download?.passes, scenarios, failures });
  return failures;
});

function printScenarios(scenarios: readonly Played[]): void {
  printTable('What the origin sent, and how the clients fared', [
    ['Scenario', 'File', 'Proxy', 'Origin requests', 'Origin bytes', 'Of the file', 'Clients', 'Seconds'],
    ...scenarios.map((played) => [
      SCENARIOS[played.scenario]!.title,
      formatSize(played.size),
      played.proxy,
      String(played.originRequests),
      formatSize(played.originBytes),
      times(played.originBytes / played.size),
      clientsOf(played),
      played.seconds.toFixed(1),
    ]),
  ]);
}

function clientsOf({ clients }: Performance): string {
  return Object.entries(clients)
    .map(([outcome, number]) => `${number} ${outcome}`)
    .join(', ');
}
