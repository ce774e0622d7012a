import { Resolver } from 'node:dns/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { isLocalhostName } from '../../../http/addresses';
import { codeOf } from '../../../http/problem';
import { type DnsSettings, needsSystemResolver, searchList, systemDnsSettings } from './dns-settings';
import { askSystem } from './system-resolver';

/** RFC 8305 §3: how long the answer for one family waits for that of the other, in milliseconds. */
const RESOLUTION_DELAY = 50;
/** For an answer that lacks a family because its query failed, in seconds. */
const PARTIAL_TTL = 5;
const ABSENT = ['ENOTFOUND', 'ENODATA'];

/** What a resolver can tell its caller beside the final answer. */
export interface LookupProgress {
  /** Nobody waits for the answer any more. */
  readonly signal: AbortSignal;
  /** The addresses so far, best first, and their TTL in seconds if it is known. */
  found(addresses: string[], ttl: number | undefined): void;
}

interface Answer {
  readonly addresses: string[];
  readonly ttl?: number;
  /** Why there are no addresses. */
  readonly code?: string;
}

/** Resolves a name as the system would, but without a thread, so that a slow name delays no other. */
export async function resolveName(host: string, progress?: LookupProgress): Promise<string[]> {
  const settings = systemDnsSettings();
  const listed = settings.hosts.get(host.replace(/\.$/, ''));
  const isLocalhost = isLocalhostName(host);
  if (!isLocalhost && (listed ? settings.system === 'all' : needsSystemResolver(host, settings))) {
    const answer = await bothFamilies((family) => fromSystem(host, family), settings.prefersIPv6, progress);
    if (answer.code !== 'EBUSY') return addressesIn(answer, host);
  }
  // RFC 6761 §6.3
  const known = listed ?? (isLocalhost ? ['127.0.0.1', '::1'] : undefined);
  if (known) progress?.found(known, 0);
  return known ?? addressesIn(await search(host, settings, progress), host);
}

function addressesIn({ addresses, code }: Answer, host: string): string[] {
  if (addresses.length === 0) throw Object.assign(new Error(`${host} has no address`), { code });
  return addresses;
}

async function fromSystem(host: string, family: 4 | 6): Promise<Answer> {
  const reply = (await askSystem(host, family)) ?? { addresses: [], code: 'EBUSY' };
  // It does not tell a missing name from a missing family.
  return reply.code === 'ENOTFOUND' ? { addresses: [], code: 'ENODATA' } : reply;
}

async function search(
  host: string,
  settings: DnsSettings & { prefersIPv6: boolean },
  progress: LookupProgress | undefined,
): Promise<Answer> {
  let failure: Answer | undefined;
  for (const name of searchList(host, settings)) {
    const ask = (family: 4 | 6): Promise<Answer> => query(name, family, settings.timeout, progress?.signal);
    const answer = await bothFamilies(ask, settings.prefersIPv6, progress);
    // After a timeout, a later domain could give the address of another machine.
    if (answer.addresses.length > 0 || answer.code === 'ETIMEOUT' || progress?.signal.aborted) return answer;
    if (!ABSENT.includes(answer.code!)) failure ??= answer;
  }
  return failure ?? { addresses: [], code: 'ENOTFOUND' };
}

/** RFC 8305 §3: asks for both at once, and reports the first addresses without waiting long for the rest. */
async function bothFamilies(
  ask: (family: 4 | 6) => Promise<Answer>,
  prefersIPv6: boolean,
  progress: LookupProgress | undefined,
): Promise<Answer> {
  const [six, four] = [ask(6), ask(4)];
  const [better, worse] = prefersIPv6 ? [six, four] : [four, six];
  const both = Promise.all([better, worse]);
  const briefly = (): Promise<unknown> => Promise.race([both, delay(RESOLUTION_DELAY, undefined, { ref: false })]);
  const first = await Promise.race([better, worse.then((answer) => briefly().then(() => answer))]);
  if (first.addresses.length > 0) progress?.found(first.addresses, first.ttl);
  else if (first.code === 'ENOTFOUND' && (await four).code === 'ENOTFOUND' && !(await briefly())) return first;
  else void worse.then(({ addresses, ttl }) => addresses.length > 0 && progress?.found(addresses, ttl));

  const answers = await both;
  const addresses = answers.flatMap((answer) => answer.addresses);
  const failure = answers.find(({ code }) => code && !ABSENT.includes(code));
  if (addresses.length === 0) return failure ?? { addresses, code: 'ENOTFOUND' };
  const ttl = Math.min(...answers.map((answer) => answer.ttl ?? Infinity), failure ? PARTIAL_TTL : Infinity);
  progress?.found(addresses, Number.isFinite(ttl) ? ttl : undefined);
  return { addresses };
}

/** Each query has its own resolver: a shared one would shun a good server after the timeouts of a bad name. */
async function query(
  name: string,
  family: 4 | 6,
  timeout: number,
  signal: AbortSignal | undefined,
  servers?: string[],
): Promise<Answer> {
  const resolver = new Resolver({ timeout, tries: 4 });
  const cancel = (): void => resolver.cancel();
  signal?.addEventListener('abort', cancel);
  try {
    if (signal?.aborted) return { addresses: [], code: 'ECANCELLED' };
    if (servers) resolver.setServers(servers);
    const records = await resolver[family === 4 ? 'resolve4' : 'resolve6'](name, { ttl: true });
    if (records.length === 0) return { addresses: [], code: 'ENODATA' };
    return { addresses: records.map(({ address }) => address), ttl: Math.min(...records.map(({ ttl }) => ttl)) };
  } catch (error) {
    const code = codeOf(error) ?? 'EBADRESP';
    // Node takes one server's failure as the answer, where the system goes on to the next server.
    const others = ['ESERVFAIL', 'EREFUSED', 'ENOTIMP'].includes(code) ? resolver.getServers().slice(1) : [];
    return others.length > 0 ? await query(name, family, timeout, signal, others) : { addresses: [], code };
  } finally {
    signal?.removeEventListener('abort', cancel);
  }
}
