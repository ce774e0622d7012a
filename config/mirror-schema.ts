import { unescape } from 'node:querystring';
import { z } from 'zod';
import { parseOrigin } from '../http/target';
import { PRESET_NAMES, type PresetName } from '../policy/presets';
import { MIRROR_KIND_NAMES, READY_MADE_MIRRORS } from './ready-made-mirrors';
import { checkedBy } from './values';

export type MirrorLogin = { readonly username: string; readonly password: string } | { readonly token: string };

/** One entry of `mirrors`, with its defaults filled in. Its URLs are canonical, and have no slash at the end. */
export interface MirrorSetting {
  readonly kind: (typeof MIRROR_KIND_NAMES)[number];
  readonly origin: string;
  readonly links: readonly string[];
  readonly preset: PresetName | null;
  readonly login: MirrorLogin | null;
  readonly forwardLogin: boolean;
}

const READY_MADE = Object.keys(READY_MADE_MIRRORS);
const WELL_KNOWN = Object.values(READY_MADE_MIRRORS).flatMap((mirrors) => Object.values(mirrors));

const baseUrl = checkedBy((text) => {
  // The value is not repeated: it may hold a password.
  if (!/^https?:\/\/[^/]/i.test(text) || !URL.canParse(text))
    throw new SyntaxError('expected a URL that starts with http:// or https://');
  if (/[?#]/.test(text)) throw new SyntaxError('must have no query and no fragment');
  parseOrigin(new URL(text).origin);
});

const login = z
  .strictObject({
    username: z
      .string()
      .regex(/^[^:]*$/, 'must not hold a colon')
      .optional(),
    password: z.string().optional(),
    token: z
      .string()
      .regex(/^[\x21-\x7e]+$/, 'must be printable ASCII without spaces')
      .optional(),
  })
  .refine(
    (given) => ['password,username', 'token'].includes(Object.keys(given).sort().join()),
    'needs either a username and a password, or a token',
  );

const mirror = z.strictObject({
  kind: z.enum(MIRROR_KIND_NAMES).default('files').describe('What the origin serves.'),
  origin: baseUrl.describe('The URL that the mirror stands for.'),
  links: z
    .array(baseUrl.refine((text) => !/^\w+:\/\/[^/]*@/.test(text), 'must not hold a login'))
    .optional()
    .describe("Further URLs below which the origin's links and redirects lead through the mirror."),
  preset: z.enum(PRESET_NAMES).nullable().optional().describe("The preset for its URLs; by default the kind's."),
  login: login.nullable().optional().describe('Your own login at the origin. Every allowed client has its rights.'),
  forwardLogin: z.boolean().optional().describe("Whether a client's own credentials go to the origin."),
});

const name = z
  .string()
  .regex(/^(?!v2$)[a-z\d][a-z\d._-]*$/, 'a name has lower-case letters, digits, ".", "_" and "-", and is not "v2"');

const byName = z
  .record(name, z.union([z.boolean(), mirror], { error: 'expected an object with an "origin", or true' }))
  .superRefine((mirrors, context) => {
    for (const [key, value] of Object.entries(mirrors)) {
      if (typeof value !== 'boolean' && value.kind === 'oci' && /^\w+:\/\/[^/]+\/v2(?:\/|$)/.test(value.origin))
        context.addIssue({ code: 'custom', path: [key, 'origin'], message: 'leave off "/v2", which the mirror adds' });
      if (typeof value !== 'boolean' || READY_MADE.includes(key)) continue;
      const message = `is no ready-made mirror; those are ${READY_MADE.join(', ')}`;
      context.addIssue({ code: 'custom', path: [key], message });
    }
  });

/** Mirrors by name, where `true` turns on ready-made ones; or just a list of those. */
export const mirrorsSchema = z
  .union([byName, z.array(z.enum(READY_MADE))], { error: 'expected an object, or a list of ready-made mirrors' })
  .transform((given): Record<string, MirrorSetting> => {
    const entries = Array.isArray(given) ? given.map((key) => [key, true] as const) : Object.entries(given);
    const readyMade = entries.flatMap(([key, value]) =>
      value === true ? Object.entries(READY_MADE_MIRRORS[key]!) : [],
    );
    const own = entries.flatMap(([key, value]) => (typeof value === 'boolean' ? [] : [[key, value] as const]));
    return Object.fromEntries([...readyMade, ...own].map(([key, value]) => [key, withDefaults(value)]));
  });

/** A well-known origin has the defaults of its ready-made mirror, under any name. */
function withDefaults(given: z.output<typeof mirror>): MirrorSetting {
  const { kind } = given;
  // Images name Docker Hub by a host that has no registry.
  const origin = canonical(given.origin).replace(/^https:\/\/docker\.io(?=\/|$)/, 'https://registry-1.docker.io');
  const known = WELL_KNOWN.find((candidate) => candidate.origin === origin);
  const { username, password } = new URL(given.origin);
  const ofUrl = username || password ? { username: unescape(username), password: unescape(password) } : null;
  return {
    kind,
    origin,
    links: (given.links ?? known?.links ?? []).map(canonical),
    preset: given.preset !== undefined ? given.preset : kind === 'files' ? (known?.preset ?? null) : kind,
    login: (given.login as MirrorLogin | null | undefined) ?? ofUrl,
    forwardLogin: given.forwardLogin ?? known?.forwardLogin ?? true,
  };
}

function canonical(text: string): string {
  const { origin, pathname } = new URL(text);
  return origin + pathname.replace(/\/+$/, '');
}
