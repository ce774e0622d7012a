import { Writable } from 'node:stream';
import { parseFieldLines } from '../../admin/http';
import { clientFor } from '../../client/client';
import { copy } from '../../client/copy';
import type { CopyDestination, Precondition } from '../../client/types';
import { redactUrl } from '../../policy/sharing/redaction';
import { formatSize } from '../../config/quantities';
import { ConfigError } from '../../config/validate';
import { type ConfigSources, loadSettings } from '../../config/sources';
import { createLogger } from '../../server/logger';
import { bar, type JsonOption, Progress, report, table, warn } from '../output';

/** `gzip:post:URL` converts and posts. */
const DESTINATION = /^(?:(gzip|gunzip):)?(?:(post|put):)?(.+)$/s;

interface CopyFlags extends JsonOption {
  readonly header: string[];
  readonly destHeader: string[];
  readonly ifMatch?: string;
  readonly ifNoneMatch?: string;
}

/** `ngcache copy` */
export async function copyCommand(
  sources: ConfigSources,
  source: string,
  names: string[],
  flags: CopyFlags,
): Promise<void> {
  const headersOf = (lines: string[]): Record<string, string> =>
    Object.fromEntries(parseFieldLines(lines.join('\n')).pairs());
  const shared = { precondition: preconditionOf(flags), headers: headersOf(flags.destHeader) };
  const parts = names.map((name) => DESTINATION.exec(name) ?? []);
  const destinations = parts.map(([, convert, method = 'put', to = '']): CopyDestination => {
    const options = { convert: convert as 'gzip' | undefined, method: method.toUpperCase() as 'PUT' };
    return { ...shared, ...options, to: to === '-' ? standardOutput() : to };
  });
  const shown = names.map((name) => redactUrl(name.replace(/\/\/[^/]*@/, '//')));
  const client = clientFor(await loadSettings(sources), {}, await createLogger('warn', 'stderr'));
  const interrupt = new AbortController();
  // So that unfinished files are removed.
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interrupt.abort());
  const progress = new Progress();
  const bars = shown.map((name) => `${bar(0, 1)} ${name}`);
  const results = await copy(source === '-' ? process.stdin : source, destinations, {
    client,
    headers: headersOf(flags.header),
    signal: interrupt.signal,
    onProgress({ index, bytes, total }) {
      bars[index] = `${bar(bytes, total)} ${formatSize(bytes).padStart(10)}  ${shown[index]}`;
      progress.show(() => bars);
    },
  }).finally(() => client.close());
  progress.clear();

  const outcomes = results.map(({ error, ...result }, index) => ({
    destination: shown[index]!,
    ...result,
    error: error?.message,
  }));
  const lines = table(
    outcomes.map(({ ok, destination, bytes, error }) => [
      ok ? 'copied' : 'failed',
      destination,
      error ?? formatSize(bytes),
    ]),
  );
  if (parts.some(([, , , to]) => to === '-')) lines.forEach(warn);
  else report(flags, { results: outcomes }, () => lines);
  if (!results.every(({ ok }) => ok)) process.exitCode = 1;
}

function preconditionOf({ ifMatch, ifNoneMatch }: CopyFlags): Precondition {
  if (ifMatch !== undefined && ifNoneMatch !== undefined)
    throw new ConfigError('Give --if-match or --if-none-match, not both.');
  if (ifMatch !== undefined) return ifMatch === '*' ? 'match-any' : { match: ifMatch };
  if (ifNoneMatch !== undefined) return ifNoneMatch === '*' ? 'not-any' : { not: ifNoneMatch };
  return 'none';
}

/** Standard output itself can be neither ended nor destroyed. */
function standardOutput(): Writable {
  return new Writable({ write: (bytes: Buffer, _, done) => void process.stdout.write(bytes, done) });
}
