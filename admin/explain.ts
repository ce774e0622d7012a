import type { CacheRequest } from '../cache/contract';
import type { Entry } from '../cache/entry';
import { select, selectOffline } from '../cache/selection';
import type { Variant } from '../cache/variant';
import { isCredential } from '../policy/sharing/credentials';
import { redactUrl } from '../policy/sharing/redaction';
import { needsResponse } from '../policy/rules/ruling';
import type { Decision } from '../policy/decision';
import { type Meaning, NOT_STORED, REASONS } from '../policy/explanations';
import { Fields } from '../http/fields';
import { mirrorServing } from '../config/mirror-rules';
import { formatDuration } from '../config/quantities';
import { isRedirect } from '../policy/caching/response';
import { reuse } from '../policy/caching/reuse';
import { withoutQuery } from '../http/target';
import { varyMismatch } from '../policy/caching/vary';
import type { Trace } from '../proxy/activity/traces';
import type { LoadedConfig } from '../proxy/loaded-config';
import type { Outlook } from '../protocols/outlook';
import type { Explanation, Step } from './shapes';

const HEADLINES: Record<Decision['result'], [past: string, future: string]> = {
  hit: ['It was served from the cache.', 'It would be served from the cache.'],
  stale: ['It was served from the cache, stale.', 'It would be served from the cache, stale.'],
  revalidated: [
    'It was served from the cache after the origin confirmed it.',
    'It would be checked with the origin first.',
  ],
  miss: ['It was fetched and stored.', 'It would be fetched from the origin.'],
  pass: ['It was fetched and not stored.', 'It would be fetched and not stored.'],
  local: ['The proxy answered it.', 'The proxy would answer it.'],
  error: ['It failed.', 'It would fail.'],
  tunnel: ['It was tunnelled.', 'It would be tunnelled.'],
};

const LIFETIME_SOURCES = {
  's-maxage': ['from s-maxage', 'RFC 9111 §5.2.2.10'],
  'max-age': ['from max-age', 'RFC 9111 §5.2.2.1'],
  expires: ['Expires less Date', 'RFC 9111 §5.3'],
  heuristic: ['a tenth of the time since Last-Modified, at most a day', 'RFC 9111 §4.2.2'],
  rule: ['set by a rule', undefined],
  none: ['the origin gave none, or it was marked stale', 'RFC 9111 §4.2.1'],
} as const;

interface Facts {
  readonly request: CacheRequest;
  readonly entry: Entry | undefined;
  readonly trace: Trace | undefined;
  readonly config: LoadedConfig;
  readonly now: number;
  /** The mirror whose URL was given, if it was one's. */
  readonly mirror?: string;
}

/** Puts into words the decision that the proxy acted on last, and the one that the same policy reaches now. */
export function explain(facts: Facts): Explanation {
  const { request, trace, entry } = facts;
  const variant = facts.config.cache.offline
    ? selectOffline(request, entry?.variants)
    : select(request, undefined, entry?.variants);
  const { decision, detail } = predict(facts, variant);
  return {
    url: redactUrl(request.target.url),
    key: redactUrl(entry?.key ?? request.key),
    stored: entry !== undefined && entry.variants.length > 0,
    rules: request.ruling.rules.map((rule) => rule.name + (needsResponse(rule) ? ' (if the response matches)' : '')),
    last: trace ? lastTime(trace, facts) : null,
    now: {
      result: decision.result,
      reason: decision.reason,
      summary: HEADLINES[decision.result][1],
      steps: [
        ...(facts.mirror ? [{ text: `The mirror "${facts.mirror}" stands for this URL.` }] : []),
        stepFor(REASONS[decision.reason], variant?.head.fields),
        ...detail,
        ...ruleSteps(decision, request, variant),
        ...(variant ? [arithmetic(variant, request, facts.now)] : []),
      ],
    },
    suggestion: suggestion(facts, variant, decision),
  };
}

/** The same, where a protocol and not the policy has the say. */
export function explainOutlook({ isStored, last, decision, notes }: Outlook, facts: Facts): Explanation {
  const { result, reason } = decision;
  const steps = [stepFor(REASONS[reason]), ...notes.map((text) => ({ text }))];
  return {
    ...explain({ ...facts, entry: undefined, trace: last }),
    key: redactUrl(facts.entry?.key ?? facts.request.key),
    stored: isStored,
    now: { result, reason, summary: HEADLINES[result][1], steps },
    suggestion: null,
  };
}

/** The request fields that select the newest variant, for when the caller names none. */
export function fieldsSelecting(entry: Entry | undefined): Fields {
  const selector = entry?.variants.find(({ method }) => !method)?.record.selector ?? [];
  return new Fields(selector.flatMap(([name, value]) => (value === null || isCredential(name) ? [] : [name, value])));
}

function lastTime(trace: Trace, { entry, request }: Facts): NonNullable<Explanation['last']> {
  const { time, method, status, decision, failure, unstored } = trace;
  const { result, reason, notStored, varyField, ttl } = decision;
  const steps = [stepFor(inThePast(REASONS[reason])), ...varySteps(varyField, trace.varyValue, entry)];
  if (decision.fromBucket) steps.push({ text: 'It was read from the bucket.' });
  if (decision.note) steps.push({ text: decision.note });
  if (ttl !== undefined)
    steps.push({
      text: ttl > 0 ? `It had ${formatDuration(ttl)} of freshness left.` : `It was stale by ${formatDuration(-ttl)}.`,
    });
  if (decision.collapsed) steps.push({ text: "It shared another client's request to the origin.", rfc: 'RFC 9111 §4' });
  if (notStored && notStored !== reason) steps.push(stepFor(NOT_STORED[notStored], new Fields(unstored?.fields ?? [])));
  if (decision.replays) steps.push({ text: 'The same request gets an answer offline all the same.' });
  if (failure) steps.push({ text: failure });
  steps.push(...ruleSteps(decision, request, entry?.variants[0]));
  return {
    time: new Date(time).toISOString(),
    method,
    status,
    result,
    reason,
    notStored: notStored ?? null,
    summary: HEADLINES[result][0],
    steps,
  };
}

/** "Nothing is stored" would be wrong about a request that has since stored it. */
function inThePast(meaning: Meaning): Meaning {
  return { ...meaning, text: meaning.text.replace(/\bis\b/g, 'was').replace(/\bare\b/g, 'were') };
}

function predict(
  { request, entry, config, now, mirror }: Facts,
  variant: Variant | undefined,
): { decision: Decision; detail: Step[] } {
  const plain = (
    result: Decision['result'],
    reason: Decision['reason'],
    ...detail: Step[]
  ): ReturnType<typeof predict> => ({ decision: { result, reason }, detail });
  const refusal = request.client.reach.refusal(request.target.origin);
  if (refusal ?? request.ruling.deny) return plain('error', 'refused', ...(refusal ? [{ text: refusal.message }] : []));
  const { origin } = request.target;
  const serving = mirrorServing(config.settings, request.target.url);
  const ofTunnel = serving
    ? `That holds through the mirror "${serving}". For proxy clients, this host is not in https.intercept.`
    : `${REASONS.tunnel.text} "ngcache run" and the library do cache it.`;
  const blind = origin.scheme === 'https' && !mirror && !config.interception.covers(origin) ? [{ text: ofTunnel }] : [];
  if (config.cache.offline) {
    const isServed = variant && !request.ruling.bypass;
    return isServed ? plain('hit', 'offline', ...blind) : plain('error', 'offline-miss');
  }
  if (request.ruling.bypass) return plain('pass', 'bypass');
  if (!variant) {
    const other = entry?.variants.find(({ record }) => !record.offlineOnly);
    const field = other && varyMismatch(other.record.selector, request.head);
    return plain(
      'miss',
      field ? 'vary-miss' : 'uri-miss',
      ...varySteps(field, field && request.head.varyValue(field), entry),
      ...blind,
    );
  }
  const { serve, reason } = reuse(request, variant, now);
  if (serve && !variant.isComplete) return plain('miss', 'partial', ...blind);
  return plain(!serve ? 'revalidated' : reason === 'fresh' ? 'hit' : 'stale', reason, ...blind);
}

function stepFor({ text, rfc, fields = [] }: Meaning, from: Fields = Fields.none): Step {
  const quoted = from.pairs().filter(([name]) => fields.includes(name.toLowerCase()));
  return { text, rfc, field: quoted.map((pair) => pair.join(': ')).join('; ') || undefined };
}

function varySteps(field: string | undefined, asked: string | null | undefined, entry: Entry | undefined): Step[] {
  if (!field) return [];
  const shown = (value: string | null | undefined): string =>
    value === null || value === undefined ? 'none' : isCredential(field) ? '[hidden]' : `"${value}"`;
  const stored = new Set(entry?.variants.map(({ record }) => record.selector.find(([name]) => name === field)?.[1]));
  if (stored.size > 1) stored.delete(asked);
  return [
    {
      text: `The request's ${field} is ${shown(asked)}; stored are ${[...stored].map(shown).join(', ') || 'others'}.`,
      field: `Vary: ${field}`,
    },
  ];
}

function ruleSteps({ reason, notStored }: Decision, { ruling }: CacheRequest, variant: Variant | undefined): Step[] {
  const terms = variant?.termsUnder(ruling);
  const bypass =
    reason === 'bypass' || notStored === 'bypass'
      ? (ruling.bypass ?? ruling.rules.find((rule) => rule.bypass))
      : undefined;
  const decides = reason === 'rule' || reason === 'guarded' || terms?.lifetime.source === 'rule';
  const rule = bypass ?? (reason === 'refused' ? ruling.deny : decides ? terms?.rule : undefined);
  return rule ? [{ text: `The rule that decides is "${rule.name}".`, rule: rule.name }] : [];
}

function arithmetic(variant: Variant, request: CacheRequest, now: number): Step {
  const { seconds, source } = variant.termsUnder(request.ruling).lifetime;
  const [from, rfc] = LIFETIME_SOURCES[source];
  const [lifetime, age, onArrival] = [
    Math.floor(seconds),
    Math.floor(variant.ageAt(now)),
    Math.floor(variant.record.age),
  ];
  const verdict =
    lifetime > age ? `fresh for ${formatDuration(lifetime - age)}` : `stale by ${formatDuration(age - lifetime)}`;
  const text = `Lifetime ${lifetime} s (${from}) less age ${age} s (${onArrival} s on arrival, ${age - onArrival} s here): ${verdict}.`;
  return stepFor(
    { text, rfc, fields: source === 'heuristic' ? ['last-modified'] : ['cache-control', 'expires'] },
    variant.head.fields,
  );
}

/** Never for what the origin calls private or unstorable, and never a lifetime for what looks personal. */
function suggestion(
  { request, trace, config, mirror }: Facts,
  variant: Variant | undefined,
  { reason }: Decision,
): Explanation['suggestion'] {
  const { origin, url } = request.target;
  const rule = (actions: object, note: string): Explanation['suggestion'] => ({
    note,
    config: { rules: [{ match: { url: withoutQuery(url) }, ...actions }] },
  });
  const notStored = variant ? undefined : trace?.decision.notStored;
  if (notStored === 'too-large') {
    const length = Number(
      new Fields(trace!.unstored?.fields ?? []).get('content-length') ?? 2 * config.cache.maxObjectSize,
    );
    return {
      note: 'Allow larger objects.',
      config: { cache: { maxObjectSize: length, maxSize: Math.max(config.cache.maxSize, 2 * length) } },
    };
  }
  if (notStored === 'authorization') {
    return rule({ validate: true }, "This keeps the body, and still has the origin check each client's credentials.");
  }
  const ifSame = 'if it is the same for everyone and may be an hour old.';
  if (trace?.unstored?.isPersonal === false) {
    if (notStored === 'status' && isRedirect(trace.status))
      return rule({ followRedirects: true, ttl: '1h' }, `Store what it redirects to, ${ifSame}`);
    if (notStored === 'no-lifetime' && trace.status === 200)
      return rule({ ttl: '1h' }, `Give it a lifetime, ${ifSame}`);
  }
  const isAnonymous = variant && variant.audience.credentials === undefined && variant.record.cookieOwner === undefined;
  if (
    isAnonymous &&
    reason === 'stale' &&
    !variant.record.expired &&
    variant.termsUnder(request.ruling).lifetime.source === 'none'
  ) {
    return rule({ ttl: '1h' }, `Spare the validation, ${ifSame}`);
  }
  if (origin.scheme === 'https' && !mirror && !trace && !variant && !config.interception.covers(origin)) {
    return {
      note: 'Decrypt this host. Clients then have to trust the CA; see "ngcache ca".',
      config: { https: { intercept: [origin.host] } },
    };
  }
  return null;
}
