import { buffer } from 'node:stream/consumers';
import type { Fetched } from '../../admin/shapes';
import { redactUrl } from '../../policy/sharing/redaction';
import { messageOf } from '../../http/problem';
import { formatSize } from '../../config/quantities';
import { typedTarget } from '../../http/target';
import { decodeText, type Line, meaningfulLines, readTextFile } from '../../config/text-file';
import { ConfigError } from '../../config/validate';
import { type Api, withApi } from '../api';
import type { ConfigSources } from '../../config/sources';
import { bar, counted, type JsonOption, print, Progress, report } from '../output';

const MOST_REDIRECTS = 10;

export interface WarmOptions extends JsonOption {
  readonly header: string[];
  readonly concurrency: string;
  readonly lock?: string;
  readonly host?: string;
}

/** `isLocked`: a lock lists this answer, so even a 404 is no failure. */
export type Warmed = Fetched & { readonly url: string; readonly isLocked?: boolean };

/** `ngcache warm` */
export async function warm(sources: ConfigSources, given: string[], options: WarmOptions): Promise<void> {
  if (options.host !== undefined) throw new ConfigError('--host needs --lock');
  const concurrency = concurrencyOf(options);
  const urls = await urlsIn(given);
  const fetch = async (api: Api, url: string): Promise<Warmed> => ({
    url: redactUrl(url),
    ...(await fetchToEnd(api, url, options.header.join('\n'))),
  });
  await withApi(sources, (api) => fetchAll(urls, (url) => fetch(api, url), concurrency, options), true);
}

export function concurrencyOf(options: WarmOptions): number {
  const concurrency = Number(options.concurrency);
  if (!Number.isInteger(concurrency) || concurrency < 1 || concurrency > 64)
    throw new ConfigError('--concurrency: expected a number from 1 to 64');
  return concurrency;
}

/** Prints each result as it comes, and then the totals. */
export async function fetchAll<Item>(
  items: readonly Item[],
  fetch: (item: Item) => Promise<Warmed>,
  concurrency: number,
  options: JsonOption,
): Promise<void> {
  const results: Warmed[] = [];
  const progress = new Progress();
  let started = 0;
  let finished = 0;
  const work = async (): Promise<void> => {
    for (let index; (index = started++) < items.length;) {
      const result = (results[index] = await fetch(items[index]!));
      progress.clear();
      if (!options.json) print(lineFor(result));
      finished++;
      progress.show(() => [`${bar(finished, items.length)} ${finished} of ${items.length}`]);
    }
  };
  await Promise.all(Array.from({ length: concurrency }, work)).finally(() => progress.clear());
  const failed = results.filter(hasFailed).length;
  const notStored = results.filter((result) => !hasFailed(result) && result.notStored).length;
  const cached = results.length - failed - notStored;
  report(options, { cached, notStored, failed, results }, () => [
    `${counted(items.length, 'URL')}: ${cached} in the cache, ${notStored} not stored, ${failed} failed`,
  ]);
  if (failed > 0) process.exitCode = 1;
}

/** Every URL is checked before the first is fetched. An argument that is not a URL names a list. */
async function urlsIn(given: string[]): Promise<string[]> {
  const lines: Line[] = [];
  for (const argument of given) {
    if (argument.includes('://')) {
      lines.push({ text: argument, place: 'argument' });
      continue;
    }
    const text =
      argument === '-' ? decodeText(await buffer(process.stdin), 'standard input') : await readTextFile(argument);
    // A spreadsheet adds quotes and empty cells.
    for (const line of meaningfulLines(text, argument))
      lines.push({ ...line, text: line.text.replace(/[,;\s]+$/, '').replace(/^"(.*)"$/, '$1') });
  }
  const urls = lines
    .filter(({ text }) => text !== '')
    .map(({ text, place }) => {
      try {
        if (/\s/.test(text)) throw new Error('expected one URL per line; write a space as %20');
        return typedTarget(text).url;
      } catch (error) {
        throw new ConfigError(`${place}: ${messageOf(error)}`);
      }
    });
  if (urls.length === 0) throw new ConfigError('Give at least one URL, or a file that lists some.');
  return [...new Set(urls)];
}

async function fetchToEnd(api: Api, first: string, headers: string): Promise<Fetched> {
  for (let url = first, redirects = 0; ; redirects++) {
    // The given fields may be credentials, so they stay with the origin that they were given for.
    const isSameOrigin = new URL(url).origin === new URL(first).origin;
    const fetched = await api.call<Fetched>(
      'POST',
      '/api/fetch',
      {},
      { url, headers: isSameOrigin ? headers : undefined },
    );
    if (fetched.location === null) return fetched;
    if (redirects === MOST_REDIRECTS) return { ...fetched, error: `more than ${MOST_REDIRECTS} redirects` };
    url = fetched.location;
  }
}

function hasFailed({ error, status, isLocked }: Warmed): boolean {
  return error !== null || (status >= 400 && !isLocked);
}

function lineFor(fetched: Warmed): string {
  const { url, status, bytes, result, notStored, error } = fetched;
  if (hasFailed(fetched)) return `failed      ${url}  (${error ?? `status ${status}`})`;
  return `${(notStored ? 'not stored' : result === 'miss' ? 'stored' : 'cached').padEnd(10)}  ${url}  (${notStored ?? formatSize(bytes)})`;
}
