import * as z from 'zod';
import { PRESET_NAMES } from '../policy/presets';
import { parseClientRange, parseHostPattern } from './host-list';
import { mirrorsSchema } from './mirror-schema';
import { ruleSchema } from './rule-schema';
import { checkedBy, count, duration, listenAddress, path, several, size, timeout } from './values';

const hosts = z.array(checkedBy(parseHostPattern)).default([]);
const optionalPath = path.nullable().default(null);

function section<Shape extends z.ZodRawShape>(shape: Shape): z.ZodPrefault<z.ZodObject<Shape, z.core.$strict>> {
  return z.strictObject(shape).prefault({} as never);
}

function urlWith(...schemes: string[]): z.ZodType<string, string> {
  return checkedBy((text) => {
    const url = URL.canParse(text) ? new URL(text) : undefined;
    // The value is not repeated: it may hold a password.
    if (!url?.hostname || !schemes.includes(url.protocol.slice(0, -1))) {
      throw new SyntaxError(`expected a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}`);
    }
  });
}

export const settingsSchema = z.strictObject({
  $schema: z.string().optional(),
  listen: listenAddress.prefault('127.0.0.1:3128').describe('Where the proxy listens.'),
  tls: section({
    cert: optionalPath.describe("A PEM certificate with its chain. With it, the proxy's port speaks TLS too."),
    key: optionalPath.describe('Its key.'),
    required: z.boolean().default(false).describe('Refuse plain HTTP from other clients than loopback ones.'),
  })
    .refine(({ cert, key }) => (cert === null) === (key === null), 'cert and key go together')
    .refine(({ cert, required }) => cert !== null || !required, 'required needs cert and key'),
  workers: z
    .union([count.max(256), z.literal('auto')], { error: 'expected a number or "auto"' })
    .default(1)
    .describe('How many processes serve; "auto" for one per core.'),
  admin: section({
    listen: listenAddress
      .nullable()
      .prefault('127.0.0.1:3129')
      .describe('Where the admin API listens; null for nowhere.'),
    token: z
      .string()
      .regex(/^[\x21-\x7e]+$/, 'must be printable ASCII without spaces')
      .nullable()
      .default(null)
      .describe('The bearer token for the admin API. Required off loopback.'),
  }),
  cache: section({
    dir: optionalPath.describe("The cache directory; by default the user's."),
    maxSize: size
      .refine((bytes) => bytes >= 1_000_000, 'must be at least 1 MB; a number without a unit means bytes')
      .prefault('10GiB')
      .describe('Everything on disk, the database included.'),
    memorySize: size.prefault('256MiB').describe('The memory tier.'),
    maxObjectSize: size
      .nullable()
      .default(null)
      .describe('Larger responses pass unstored; by default half of maxSize.'),
    offline: z.boolean().default(false).describe('Serve only what is stored, however stale.'),
    record: z.boolean().default(false).describe('Also keep the answers that are of use only offline.'),
    redis: several(urlWith('redis', 'rediss'))
      .nullable()
      .default(null)
      .describe('A Redis server, or nodes of a Redis Cluster, that a fleet shares.'),
    bucket: z
      .string()
      .regex(/^s3:\/\/\w[\w.-]*(?:\/[\w-][\w.-]*)*\/?$/, 'expected s3://name/prefix, of letters, digits and . _ - /')
      .nullable()
      .default(null)
      .describe('An S3 bucket that machines share. The endpoint, region and keys come from the AWS_* variables.'),
    bucketReadOnly: z.boolean().default(false).describe('Read from the bucket, and never write to it.'),
    bucketWithCredentials: z.boolean().default(false).describe('Also upload what was fetched with credentials.'),
  }),
  access: section({
    clients: z.array(checkedBy(parseClientRange)).default([]).describe('Addresses and CIDR ranges that need no login.'),
    users: optionalPath.describe('An htpasswd file. With it, every client outside `clients` must log in.'),
    ownNames: hosts.describe('Further names of this proxy, at which a mirror with a `login` answers.'),
    allow: hosts.describe('If not empty, the only destinations; it also opens private addresses and other ports.'),
    deny: hosts.describe('Destinations that nobody may reach.'),
    connectPorts: z
      .array(z.int().min(1).max(65535))
      .default([80, 443])
      .describe('The ports that other clients than loopback ones may CONNECT to.'),
  }),
  upstream: section({
    proxy: urlWith('http', 'https', 'socks5', 'socks5h')
      .nullable()
      .default(null)
      .describe('An HTTP or SOCKS5 parent proxy, with credentials if it needs them.'),
    noProxy: hosts.describe('Destinations that are reached without the parent.'),
    http1: hosts.describe('Origins that are never offered HTTP/2.'),
    ca: optionalPath.describe('A PEM file of further roots to trust.'),
    retries: z.int().min(0).max(20).default(5).describe('Fruitless tries in a row to resume a broken download.'),
    retryDelay: duration.prefault('200ms').describe('The first wait between them; it doubles each time.'),
  }),
  https: section({
    intercept: hosts.describe('Hosts whose HTTPS is decrypted and cached.'),
    except: hosts.describe('Hosts among those that stay blind tunnels.'),
    caDir: optionalPath.describe("Where the generated CA is kept; by default the user's data directory."),
    caCert: optionalPath.describe('Your own CA certificate, in place of a generated one.'),
    caKey: optionalPath.describe('Its key.'),
  }).refine(({ caCert, caKey }) => (caCert === null) === (caKey === null), 'caCert and caKey go together'),
  mirrors: mirrorsSchema.prefault({}).describe("Origins that are served at paths of the proxy's own port."),
  presets: z.array(z.enum(PRESET_NAMES)).default([]).describe('Ready-made rules for package hosts.'),
  rules: z.array(ruleSchema).default([]).describe('Rules, which come before the presets.'),
  plugins: z.array(path).default([]).describe('Modules that register filters.'),
  prefetch: section({
    enabled: z
      .boolean()
      .default(false)
      .describe('Warm the stylesheets, scripts and images of pages that pass through.'),
    maxCount: count.default(50).describe('Prefetches per page.'),
    maxSize: size.prefault('16MiB').describe('Bytes prefetched per page.'),
  }),
  limits: section({
    headSize: size
      .refine((bytes) => bytes >= 1024, 'must be at least 1KiB')
      .prefault('64KiB')
      .describe('A request or response head.'),
    urlLength: size.prefault('32KiB').describe('A request URL.'),
    ranges: count.default(200).describe('Ranges in one request.'),
    variants: count.default(32).describe('Variants kept per URL.'),
    connections: count.default(50_000).describe('Client connections in all.'),
    connectionsPerClient: count.default(20_000).describe('Connections from one address.'),
    originConnections: count.default(1024).describe('Downloads from one origin at once.'),
    http2Streams: count.default(256).describe('Streams at once on an HTTP/2 connection.'),
    http2Resets: count.default(1000).describe('Streams that a client may cancel on one connection in ten seconds.'),
    redisObjectSize: size.prefault('256MiB').describe('A body that is shared through Redis.'),
    prefetchScan: size.prefault('2MiB').describe('How much of a page, decompressed, is searched for assets.'),
    importSize: size.prefault('200GiB').describe('An imported archive, decompressed.'),
    adminBody: size.prefault('64KiB').describe('The body of an admin request.'),
  }),
  timeouts: section({
    requestHead: timeout.prefault('30s').describe('For a client to send a whole head.'),
    client: timeout.prefault('5min').describe('For a client that stops sending its body or reading the answer.'),
    keepAlive: timeout.prefault('2min').describe('For an idle client connection.'),
    connect: timeout.prefault('15s').describe('To resolve, connect and shake hands.'),
    origin: timeout.prefault('5min').describe('For a silent origin, before or during its answer.'),
    crowd: timeout.prefault('15s').describe("To wait for the head of another client's request."),
    redis: timeout.prefault('500ms').describe('For Redis to answer.'),
    bucket: timeout.prefault('3s').describe('For the bucket to answer.'),
    bucketUploads: timeout.prefault('1min').describe('For uploads to the bucket to finish at the end.'),
    tunnel: timeout.prefault('1h').describe('For an idle tunnel or WebSocket.'),
    shutdown: timeout.prefault('30s').describe('For transfers to finish after SIGTERM.'),
  }),
  log: section({
    level: z
      .enum(['silent', 'fatal', 'error', 'warn', 'info', 'debug', 'trace'])
      .default('info')
      .describe('The least that is logged.'),
    access: z.boolean().default(true).describe('Log each request.'),
    format: z.enum(['json', 'squid']).default('json').describe("The access log's format."),
    file: optionalPath.describe('A file for the access log, in place of standard output. SIGHUP opens it anew.'),
  }),
});

/** The configuration as it is written. */
export type Config = z.input<typeof settingsSchema>;

/** The configuration with defaults filled in, sizes in bytes and durations in milliseconds. */
export type Settings = z.output<typeof settingsSchema>;
