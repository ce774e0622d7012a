import * as z from 'zod';
import { tag } from '../config/values';
import { SORTS } from '../cache/store/catalog';

// What the admin API takes and answers with. The types of the code and the OpenAPI description both come from these.

const time = z.string().describe('ISO 8601');
const totals = z.object({ requests: z.int(), bytes: z.int() });

export const url = z.string().describe('The URL, as clients ask for it.');
const flag = z.enum(['true', 'false']).transform((text) => text === 'true');
const filters = {
  prefix: z.string().optional().describe('The literal start of the URL.'),
  host: z.string().optional().describe('A host, on any port unless one is given.'),
  tag: z.string().optional(),
};
const limit = z
  .string()
  .regex(/^(?:[1-9]\d{0,2}|1000)?$/, 'expected a number from 1 to 1000')
  .optional()
  .transform((text) => Number(text || 100));

export const listQuery = z.strictObject({
  ...filters,
  q: z.string().optional().describe('Text that the URL contains, in any letter case.'),
  sort: z.enum(SORTS).default('url'),
  limit,
  cursor: z.string().optional().describe('The `next` of the previous page.'),
});

export const purgeQuery = z.strictObject({
  url: url.optional(),
  ...filters,
  all: flag.optional(),
  soft: flag.optional().describe('Mark them stale instead of removing them.'),
});

export const healthShape = z.object({
  status: z
    .enum(['ok', 'degraded', 'down'])
    .describe('A degraded proxy serves all the same. One that is down answers 503.'),
  problems: z.array(z.string()).describe('What is wrong.'),
});

export const statsShape = z.object({
  version: z.string(),
  startedAt: time,
  listen: z.object({ host: z.string(), port: z.int() }).nullable().describe('Null if no proxy is running.'),
  offline: z.boolean(),
  requests: z.int(),
  hits: z.int().describe('Requests whose body cost the origin nothing.'),
  misses: z.int().describe('Requests whose body came from the origin, stored or not.'),
  hitRatio: z.number().describe('hits / (hits + misses)'),
  bytesServed: z.int(),
  bytesSaved: z.int(),
  originRequests: z.int(),
  connections: z.int(),
  results: z.record(z.string(), totals),
  prefetch: z.object({ used: z.int(), wasted: z.int(), bytes: z.int() }),
  fleet: z
    .object({ imported: z.int(), published: z.int(), failure: z.string().nullable() })
    .nullable()
    .describe('Responses taken from and given to Redis.'),
  bucket: z
    .object({
      url: z.string(),
      readOnly: z.boolean(),
      imported: z.int(),
      published: z.int(),
      bytesRead: z.int(),
      bytesWritten: z.int(),
      uploads: z.int().describe('Those that are waiting or under way.'),
      failure: z.string().nullable(),
    })
    .nullable()
    .describe('Responses taken from and given to the bucket.'),
  processes: z.array(z.int()).describe('Process ids; with workers, the primary first.'),
  store: z.object({
    dir: z.string(),
    entries: z.int(),
    bytes: z.int(),
    maxSize: z.int(),
    memoryEntries: z.int(),
    memoryBytes: z.int(),
    memorySize: z.int(),
    evictions: z.int(),
    failure: z.string().nullable(),
  }),
});

const properties = { pinned: z.boolean(), tags: z.array(z.string()), note: z.string().nullable() };

const summaryShape = z.object({
  url: z.string(),
  status: z.int().nullable(),
  contentType: z.string().nullable(),
  size: z.int(),
  variants: z.int(),
  complete: z.boolean(),
  fresh: z.boolean(),
  ttl: z.int().describe('Seconds of freshness left; negative when stale.'),
  storedAt: time.nullable(),
  hits: z.int(),
  ...properties,
});

export const pageShape = z.object({ entries: z.array(summaryShape), next: z.string().nullable() });

const variantShape = z.object({
  status: z.int(),
  statusText: z.string(),
  fields: z.array(z.tuple([z.string(), z.string()])).describe('Cookies and credentials are hidden.'),
  vary: z.array(z.tuple([z.string(), z.string().nullable()])).describe('The request fields that select it.'),
  storedAt: time,
  withCredentials: z.boolean(),
  freshness: z.object({ fresh: z.boolean(), age: z.int(), lifetime: z.int(), ttl: z.int(), source: z.string() }),
  length: z.int().nullable(),
  complete: z.boolean(),
  ranges: z.array(z.tuple([z.int(), z.int()])).describe('The first and last byte of each range held.'),
});

export const entryShape = z.object({ url: z.string(), variants: z.array(variantShape), ...properties });

export const purgedShape = z.object({ purged: z.int() });

export const changesShape = z.strictObject({
  pinned: z.boolean().optional().describe('A pinned entry is never evicted.'),
  tags: z.array(tag).max(100).optional().describe('Replaces the tags that were set here; those from rules stay.'),
  note: z.string().max(4000).nullable().optional(),
});

const step = z.object({
  text: z.string(),
  rfc: z.string().optional(),
  field: z.string().optional().describe('The response field that decided.'),
  rule: z.string().optional().describe('The rule or preset that decided.'),
});
const verdict = { result: z.string(), reason: z.string(), summary: z.string(), steps: z.array(step) };

export const explanationShape = z.object({
  url: z.string(),
  key: z.string(),
  stored: z.boolean(),
  rules: z.array(z.string()).describe('The names of the rules and presets that match.'),
  last: z
    .object({ time, method: z.string(), status: z.int(), notStored: z.string().nullable(), ...verdict })
    .nullable(),
  now: z.object(verdict),
  suggestion: z.object({ note: z.string(), config: z.record(z.string(), z.unknown()) }).nullable(),
});

export const fetchedShape = z.object({
  status: z.int().describe('0 if there was no whole response.'),
  bytes: z.int(),
  result: z.string(),
  notStored: z.string().nullable(),
  location: z.string().nullable().describe('Where a redirect leads.'),
  error: z.string().nullable(),
});

const transfer = z.object({
  id: z.string(),
  url: z.string(),
  bytes: z.int(),
  length: z.int().nullable(),
  readers: z.int(),
  paused: z.boolean(),
  startedAt: time,
});
export const transfersShape = z.object({ transfers: z.array(transfer) });

const cause = { reason: z.string(), why: z.string() };
export const totalsShape = z.object({
  hosts: z.array(totals.extend({ host: z.string(), hits: z.int(), bytesSaved: z.int() })),
  reasons: z.array(totals.extend(cause)).describe('Why requests were not answered from the cache.'),
  costs: z
    .array(totals.extend({ host: z.string(), ...cause, example: z.string() }))
    .describe('Avoidable traffic, by bytes.'),
});

const sample = statsShape.pick({ requests: true, hits: true, misses: true, bytesServed: true, bytesSaved: true });
export const historyShape = z.object({
  samples: z.array(sample.extend({ time: z.number().describe('Milliseconds since the epoch.') })),
});

export const offlineShape = z.strictObject({ offline: z.boolean() });

export type ListQuery = z.infer<typeof listQuery>;
export type PurgeQuery = z.infer<typeof purgeQuery>;
export type PropertyChanges = z.infer<typeof changesShape>;
export type Step = z.infer<typeof step>;
export type Explanation = z.infer<typeof explanationShape>;
export type Fetched = z.infer<typeof fetchedShape>;
export type TransferView = z.infer<typeof transfer>;
export type TotalsView = z.infer<typeof totalsShape>;
export type HistoryView = z.infer<typeof historyShape>;
export type Health = z.infer<typeof healthShape>;
export type StatsView = z.infer<typeof statsShape>;
export type EntrySummary = z.infer<typeof summaryShape>;
export type EntryPage = z.infer<typeof pageShape>;
export type VariantView = z.infer<typeof variantShape>;
export type EntryView = z.infer<typeof entryShape>;

export const mirrorsQuery = z.strictObject({
  name: z.string().optional().describe('One mirror alone.'),
  url: z.string().optional().describe('Where clients reach the proxy; by default where it listens.'),
  host: z.string().optional().describe("For a proxy on every interface, its name; by default the machine's."),
});

export const mirrorsShape = z.object({
  mirrors: z.array(z.object({ name: z.string(), kind: z.string(), url: z.string(), origin: z.string() })),
  clients: z.array(
    z.object({
      client: z.string(),
      title: z.string(),
      mirrors: z.array(z.string()),
      place: z.string().describe('Where the text goes.'),
      text: z.string(),
    }),
  ),
});

export type MirrorsQuery = z.output<typeof mirrorsQuery>;
export type MirrorsView = z.output<typeof mirrorsShape>;
