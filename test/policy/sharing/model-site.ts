import fc from 'fast-check';
import { createHash } from 'node:crypto';
import { content, KiB } from '../../support/origin';

// A site is one URL: who may have what there, how the origin says so, and the rule that the operator gave it.

export const GUEST = 'guest';
export const MEMBERS = ['ann', 'bob'];
/** The origin does not accept eve's credentials. */
export const USERS = [...MEMBERS, GUEST, 'eve'];
export const secretOf = (user) => `s3cret-of-${user}`;

/** In seconds: every lifetime that the origin or a rule states. */
export const LIFETIME = 600;

const bodies = new Map();
/** `owner` is a user, or 'all' for a file that is the same for everyone who may have it. */
export function bodyOf({ size }, owner, version) {
  const name = `${size} ${owner} ${version}`;
  if (!bodies.has(name)) bodies.set(name, content(size, name));
  return bodies.get(name);
}

const digestOf = (site) =>
  createHash('sha256')
    .update(bodyOf(site, 'all', 0))
    .digest('hex');
const ttl = `${LIFETIME}s`;

/**
 * `actions` make the rule; a preset is chosen by its `path`. `lifetime` is the most that the rule grants. The file
 * of an `isImmutable` URL never changes, and that of a URL which `namesDigest` is also the same for all users.
 */
export const RULES = {
  none: {},
  ttl: { actions: { ttl }, lifetime: LIFETIME },
  minTtl: { actions: { minTtl: ttl }, lifetime: LIFETIME },
  maxTtl: { actions: { maxTtl: '1h' } },
  keep: { actions: { keep: true } },
  validate: { actions: { validate: true }, alwaysAsks: true },
  immutable: { actions: { immutable: true }, isImmutable: true },
  sha256: {
    actions: { immutable: true, sha256: '$1' },
    path: (site) => `/sums/${digestOf(site)}`,
    isImmutable: true,
    namesDigest: true,
  },
  apt: { path: () => '/debian/pool/main/a/app/app_1.0_amd64.deb', isImmutable: true, isPreset: true },
  oci: {
    path: (site) => `/app/blobs/sha256:${digestOf(site)}`,
    isImmutable: true,
    namesDigest: true,
    isPreset: true,
  },
};

export const PRESETS = Object.keys(RULES).filter((name) => RULES[name].isPreset);

/** `id` keeps apart the sites that share a proxy. */
export const baseOf = ({ id = 0 }) => `/v2/site${id}`;
export const pathOf = (site) => baseOf(site) + (RULES[site.rule].path?.(site) ?? '/latest');
export const tagOf = ({ id = 0 }) => `site${id}`;

export function rulesOf(site, hosts) {
  const path = pathOf(site).replace(/[0-9a-f]{64}$/, '([0-9a-f]{64})');
  const match = { regex: `^https?://[^/]+${path}(?:\\?.*)?$` };
  return [
    {
      match,
      tags: [tagOf(site)],
      ...RULES[site.rule].actions,
      ...(site.follow && { followRedirects: true }),
      ...(site.carrier.in === 'query' && { dropQuery: [site.carrier.name] }),
      ...(site.mirrored && { key: hosts.front.url + pathOf(site) }),
    },
  ];
}

/** The user whose login the operator gives to a mirror. */
const OPERATOR = 'ann';

/** The entry of `mirrors` that serves a site at a path of the proxy, if it has one. */
export function mirrorsOf(site, { front, second }) {
  if (!site.served) return {};
  const links = site.isLinked ? [second.url + baseOf(site)] : [];
  const login = hasLogin(site) ? { token: secretOf(OPERATOR) } : null;
  return { [tagOf(site)]: { origin: front.url + baseOf(site), links, login } };
}

export const hasLogin = ({ served, carrier, mirrored }) =>
  served === 'with a login' && carrier.name === 'authorization' && carrier.in === 'field' && !mirrored;

/** Whose rights a user has when they ask by a path. A mirror passes on no cookie. */
export function rightsByPath(site, user) {
  if (hasLogin(site)) return OPERATOR;
  return site.carrier.in === 'field' && site.carrier.name === 'cookie' ? GUEST : user;
}

/** The fields and the query with which a user says who they are. */
export function credentialsOf({ carrier }, user) {
  if (user === GUEST) return { headers: {}, query: '' };
  if (carrier.in === 'query') return { headers: {}, query: `?${carrier.name}=${secretOf(user)}` };
  const prefix = { authorization: 'Bearer ', cookie: 'session=' }[carrier.name] ?? '';
  return { headers: { [carrier.name]: prefix + secretOf(user) }, query: '' };
}

const word = fc.stringMatching(/^[a-z]{3,6}$/);
const inField = (name) => ({ in: 'field', name });
const carrier = fc.oneof(
  fc.constant(inField('authorization')),
  fc.constantFrom('authorization', 'cookie', 'cf-access-client-secret', 'private-token').map(inField),
  fc
    .tuple(fc.constantFrom('x-', 'my-', 'accept-x', 'sec-x', 'if-x', 'npm-x'), word)
    .map((parts) => inField(parts.join(''))),
  fc.oneof(fc.constant('token'), word).map((name) => ({ in: 'query', name })),
);

// Each list starts with its plainest value, which is the one that a counterexample shrinks to.
export const site = fc
  .record({
    rule: fc.constantFrom(...Object.keys(RULES)),
    follow: fc.constantFrom(false, true, true),
    mirrored: fc.constantFrom(false, false, false, true),
    /** Whether it is also in `mirrors`, and whether the second host is among that mirror's links. */
    served: fc.constantFrom(false, 'as it is', 'with a login'),
    isLinked: fc.boolean(),
    isRecorded: fc.boolean(),
    carrier,
    /** One file for all; one for the members; one for each member; or that, and one for everybody else. */
    audience: fc.constantFrom('everyone', 'members', 'members', 'each member', 'each visitor'),
    /** Whether the URL redirects: everyone to a path that checks them, or those it accepts to a signed URL. */
    route: fc.constantFrom('direct', 'same host', 'second host'),
    refusal: fc.constantFrom(401, 403, 'login'),
    /** Whether each file behind a redirect has a URL of its own, and the tag and date of all the others. */
    moves: fc.boolean(),
    terms: fc.constantFrom(
      '',
      `max-age=${LIFETIME}`,
      `max-age=${LIFETIME}, immutable`,
      `public, max-age=${LIFETIME}`,
      'no-cache',
    ),
    redirectTerms: fc.constantFrom('', '', `max-age=${LIFETIME}`, 'private, no-store'),
    /** How the origin keeps a lifetime from reaching other users, where Authorization alone does not. */
    guard: fc.constantFrom('no lifetime', 'vary', 'private'),
    validators: fc.constantFrom('tag', 'both', 'both', 'date', 'none'),
    size: fc.constantFrom(2000, 2000, 400 * KiB),
    chunked: fc.constantFrom(false, false, false, true),
  })
  .map((drawn) =>
    RULES[drawn.rule].namesDigest && drawn.audience.startsWith('each') ? { ...drawn, audience: 'members' } : drawn,
  );
