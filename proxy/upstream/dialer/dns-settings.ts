import { readFileSync, statSync } from 'node:fs';
import { isIP } from 'node:net';
import { hostname, networkInterfaces } from 'node:os';

/** How often the files are looked at again, in milliseconds. */
const CHECK_EVERY = 1000;
const FILES = ['/etc/hosts', '/etc/resolv.conf', '/etc/nsswitch.conf'];
/** Sources in nsswitch.conf that know only this machine, names of one label, and names under .local. */
const LOCAL_SOURCE = /^(?:myhostname|mymachines|mdns[46]?(?:_minimal)?)$/;

/** How this machine resolves names. */
export interface DnsSettings {
  readonly hosts: ReadonlyMap<string, string[]>;
  readonly search: readonly string[];
  readonly ndots: number;
  /** For the first try at one server, in milliseconds. */
  readonly timeout: number;
  /** For which names the system's resolver may know better than the hosts file and DNS. */
  readonly system: 'none' | 'local' | 'all';
}

let current: { settings: DnsSettings; stamp: string; checkedAt: number; hasIPv6: boolean } | undefined;

/** Read synchronously, so that a look-up never queues behind the disk's work. */
export function systemDnsSettings(): DnsSettings & { readonly prefersIPv6: boolean } {
  if (!current || performance.now() - current.checkedAt > CHECK_EVERY) {
    const stamp = FILES.map(stampOf).join();
    const settings = stamp === current?.stamp ? current.settings : readSettings();
    current = { settings, stamp, checkedAt: performance.now(), hasIPv6: hasGlobalIPv6() };
  }
  return { ...current.settings, prefersIPv6: current.hasIPv6 };
}

function readSettings(): DnsSettings {
  const [hosts = '', resolver = '', nsswitch = ''] = FILES.map((file) => (stampOf(file) ? readText(file) : ''));
  const settings = parseDnsSettings({ hosts, resolver, nsswitch }, process.env);
  // macOS and Windows choose a server by the name, as VPNs have them do, and no file says how.
  return ['darwin', 'win32', 'android'].includes(process.platform) ? { ...settings, system: 'all' } : settings;
}

/** See hosts(5), resolv.conf(5) and nsswitch.conf(5). */
export function parseDnsSettings(
  files: { hosts: string; resolver: string; nsswitch: string },
  { LOCALDOMAIN, RES_OPTIONS = '' }: NodeJS.ProcessEnv,
): DnsSettings {
  const hosts = new Map<string, string[]>();
  for (const [address = '', ...names] of wordsByLine(files.hosts.toLowerCase())) {
    if (isIP(address)) for (const name of names) hosts.set(name, [...(hosts.get(name) ?? []), address]);
  }
  const lines = wordsByLine(files.resolver.replace(/;.*/g, ''));
  const valuesOf = (...keys: string[]): string[][] =>
    lines.filter(([key = '']) => keys.includes(key)).map((words) => words.slice(1));
  const options = [...valuesOf('options').flat(), ...RES_OPTIONS.split(/\s+/)];
  const option = (name: string, usual: number): number => {
    const given = options.filter((word) => new RegExp(`^${name}:\\d+$`).test(word)).at(-1);
    return given ? Number(given.slice(name.length + 1)) : usual;
  };
  const search = LOCALDOMAIN?.split(/\s+/) ?? valuesOf('search', 'domain').at(-1) ?? [hostname().replace(/^[^.]*/, '')];
  // systemd-resolved gives the same answers at its own address.
  const isStub = valuesOf('nameserver')[0]?.[0] === '127.0.0.53';
  const sources = wordsByLine(
    /^\s*hosts\s*:(.*)/m.exec(files.nsswitch)?.[1]?.replace(/\[.*?]/g, ' ') ?? 'files dns',
  )[0]!;
  const general = sources.filter((source) => !LOCAL_SOURCE.test(source) && !(isStub && source === 'resolve'));
  return {
    hosts,
    search: search.map((domain) => domain.replace(/^\.|\.$/g, '')).filter(Boolean),
    ndots: Math.min(option('ndots', 1), 15),
    timeout: 1000 * Math.min(option('timeout', 1) || 1, 30),
    system: general.join() !== 'files,dns' ? 'all' : sources.length > 2 ? 'local' : 'none',
  };
}

export function needsSystemResolver(name: string, { system }: DnsSettings): boolean {
  if (system !== 'local') return system === 'all';
  return /^[^.]*\.?$|\.local\.?$/.test(name) || name === hostname().toLowerCase();
}

/** The names to ask DNS for, in order. */
export function searchList(name: string, { search, ndots }: DnsSettings): string[] {
  if (name.endsWith('.')) return [name];
  const longer = search.map((domain) => `${name}.${domain}`);
  return name.split('.').length > ndots ? [name, ...longer] : [...longer, name];
}

function wordsByLine(text: string): string[][] {
  return text.split('\n').map((line) => line.replace(/#.*/, '').trim().split(/\s+/));
}

function stampOf(file: string): string {
  try {
    const { ino, size, mtimeMs } = statSync(file);
    return `${ino} ${size} ${mtimeMs}`;
  } catch {
    return '';
  }
}

function readText(file: string): string {
  try {
    return readFileSync(file, 'latin1');
  } catch (error) {
    // Running out of descriptors passes, and must not be remembered as an empty file.
    if (/^E[MN]FILE$/.test((error as NodeJS.ErrnoException).code ?? '')) throw error;
    return '';
  }
}

/** Without an address in 2000::/3, RFC 6724 puts IPv4 first. */
function hasGlobalIPv6(): boolean {
  try {
    return Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => /^[23]\w{3}:/.test(address)));
  } catch {
    return false;
  }
}
