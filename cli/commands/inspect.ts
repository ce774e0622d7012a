import { createInterface } from 'node:readline';
import { pipeline } from 'node:stream/promises';
import type { EntryPage, EntrySummary, EntryView, Explanation, StatsView, Step, VariantView } from '../../admin/shapes';
import { formatDuration, formatSize } from '../../config/quantities';
import { redactUrl } from '../../policy/sharing/redaction';
import { hostAndPort } from '../../http/target';
import type { TrafficEvent } from '../../proxy/activity/event';
import { ConfigError } from '../../config/validate';
import { findProxy, operationsOf, type Query, withApi, withStore } from '../api';
import { type ConfigSources, loadSettings } from '../../config/sources';
import { trafficLine } from '../../server/logger';
import { counted, type JsonOption, prefixHint, print, report, table, warn } from '../output';

const NOT_RUNNING = 3;

/** `ngcache status` */
export async function status(sources: ConfigSources, options: JsonOption & { check?: boolean }): Promise<void> {
  const stats = await withApi(sources, (api) => api.call<StatsView>('GET', '/api/stats'));
  const { listen, store, bucket } = stats;
  const rows = [
    [
      'Proxy',
      listen
        ? `running on ${hostAndPort(listen.host, listen.port)} since ${stats.startedAt}${stats.offline ? ', offline' : ''}`
        : 'not running at the configured admin.listen',
    ],
    ['Cache', store.dir],
    [
      'Stored',
      `${counted(store.entries, 'entry', 'entries')}, ${formatSize(store.bytes)} of ${formatSize(store.maxSize)}`,
    ],
  ];
  if (listen) {
    rows.push(
      ['Memory', `${formatSize(store.memoryBytes)} of ${formatSize(store.memorySize)}`],
      [
        'Requests',
        `${stats.requests}: ${counted(stats.hits, 'hit')}, ${counted(stats.misses, 'miss', 'misses')}, hit ratio ${(100 * stats.hitRatio).toFixed(1)}%`,
      ],
      ['Saved', `${formatSize(stats.bytesSaved)} of ${formatSize(stats.bytesServed)} served`],
    );
  }
  if (bucket) {
    const traffic = listen && `${bucket.imported} read, ${bucket.published} uploaded`;
    const parts = [bucket.url, bucket.readOnly && 'read-only', traffic, bucket.failure && `failing: ${bucket.failure}`];
    rows.push(['Bucket', parts.filter(Boolean).join(', ')]);
  }
  if (store.failure) rows.push(['Failing', store.failure]);
  report(options, { running: listen !== null, ...stats }, () => table(rows));
  if (!listen && options.check) process.exitCode = NOT_RUNNING;
}

/** `ngcache ls` */
export async function ls(
  sources: ConfigSources,
  prefix: string | undefined,
  options: JsonOption & Query,
): Promise<void> {
  const { host, tag, search: q, sort } = options;
  const limit = options.all ? Infinity : Number(options.limit);
  if (!(limit >= 1)) throw new ConfigError('--limit: expected a number from 1 up');
  const entries: EntrySummary[] = [];
  const next = await withApi(sources, async (api) => {
    let cursor: string | undefined;
    do {
      const query = { prefix, host, tag, q, sort, cursor, limit: Math.min(1000, limit - entries.length) };
      const page = await api.call<EntryPage>('GET', '/api/entries', query);
      entries.push(...page.entries);
      cursor = page.next ?? undefined;
    } while (cursor && entries.length < limit);
    return cursor ?? null;
  });
  if (options.json) return print(JSON.stringify({ entries, next }));
  const rows = entries.map((entry) => [
    entry.status ?? '-',
    formatSize(entry.size),
    entry.hits,
    stateOf(entry),
    redactUrl(entry.url),
  ]);
  for (const line of entries.length > 0 ? table([['STATUS', 'SIZE', 'HITS', 'STATE', 'URL'], ...rows], [1, 2]) : [])
    print(line);
  if (next) warn('there are more; use --all or --limit');
  else if (entries.length === 0) warn(`no entries${prefixHint(prefix)}`);
}

/** `ngcache show` */
export async function show(
  sources: ConfigSources,
  url: string,
  options: JsonOption & { body?: boolean },
): Promise<void> {
  if (options.body) {
    if (process.stdout.isTTY)
      throw new ConfigError('A body can hold anything, so it is not written to a terminal; redirect it to a file.');
    return withStore(sources, false, async (engine) =>
      pipeline((await operationsOf(engine).entries.body(url, 0)).chunks, process.stdout),
    );
  }
  const entry = await withApi(sources, (api) => api.call<EntryView>('GET', '/api/entry', { url }));
  report(options, entry, ({ pinned, tags, note, variants }) => [
    redactUrl(entry.url),
    ...table([
      ...(pinned ? [['Pinned', 'yes']] : []),
      ...(tags.length > 0 ? [['Tags', tags.join(', ')]] : []),
      ...(note ? [['Note', note]] : []),
    ]),
    ...variants.flatMap(variantLines),
  ]);
}

/** `ngcache explain` */
export async function explain(
  sources: ConfigSources,
  url: string,
  options: JsonOption & { fetch?: boolean; header: string[] },
): Promise<void> {
  const headers = options.header.join('\n') || undefined;
  const explanation = await withApi(
    sources,
    async (api) => {
      if (options.fetch) await api.call('POST', '/api/fetch', {}, { url, headers });
      return api.call<Explanation>('GET', '/api/explain', { url, headers });
    },
    options.fetch,
  );
  report(options, explanation, ({ last, now, rules, suggestion, key }) => [
    explanation.url,
    ...(key === explanation.url ? [] : [`Stored under ${key}`]),
    ...(rules.length > 0 ? [`Matching rules: ${rules.join(', ')}`] : []),
    '',
    ...(last
      ? [
          `Last time (${last.time}, ${last.method}, ${last.status || 'no answer'}): ${last.summary}`,
          ...last.steps.flatMap(stepLines),
        ]
      : ['Last time: no recent request for this URL is known. Try it with --fetch.']),
    '',
    `Now: ${now.summary}`,
    ...now.steps.flatMap(stepLines),
    ...(suggestion ? ['', `To cache it: ${suggestion.note}`, `  ${JSON.stringify(suggestion.config)}`] : []),
  ]);
}

/** `ngcache tail` */
export async function tail(sources: ConfigSources, options: JsonOption): Promise<void> {
  const proxy = await findProxy(await loadSettings(sources));
  if (!proxy) {
    process.exitCode = NOT_RUNNING;
    return warn('no proxy is running with this configuration; start one with "ngcache serve"');
  }
  const events = await proxy.open('GET', '/api/events');
  process.stdout.on('error', () => events.destroy());
  warn(`showing the traffic of ${proxy.url}; stop with Ctrl-C`);
  try {
    for await (const line of createInterface(events)) {
      if (line.startsWith('data: '))
        report(options, JSON.parse(line.slice(6)) as TrafficEvent, (event) => [trafficLine(event)]);
    }
  } catch {
    warn('the proxy has stopped');
  }
}

function stateOf({ fresh, ttl, complete, pinned }: EntrySummary): string {
  return [fresh ? `fresh ${formatDuration(ttl)}` : 'stale', !complete && 'partial', pinned && 'pinned']
    .filter(Boolean)
    .join(', ');
}

function variantLines({
  status: code,
  statusText,
  fields,
  vary,
  freshness,
  length,
  complete,
  ranges,
  storedAt,
}: VariantView): string[] {
  const { fresh, ttl, age, lifetime, source } = freshness;
  return [
    '',
    ...table([
      ['Stored', storedAt],
      [
        'Freshness',
        `${fresh ? `fresh for ${formatDuration(ttl)}` : 'needs validating'} (age ${age} s, lifetime ${lifetime} s, ${source})`,
      ],
      [
        'Body',
        `${length === null ? 'of unknown length' : formatSize(length)}${complete ? '' : `, only bytes ${ranges.map((range) => range.join('-')).join(', ')}`}`,
      ],
      ...vary.map(([name, value]) => ['Only for', `${name}: ${value ?? '(absent)'}`]),
    ]),
    `  ${code} ${statusText}`,
    ...fields.map(([name, value]) => `  ${name}: ${value}`),
  ];
}

function stepLines({ text, rfc, field }: Step): string[] {
  return [`  - ${text}${rfc ? ` (${rfc})` : ''}`, ...(field ? [`      ${field}`] : [])];
}
