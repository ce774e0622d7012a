import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../caching/response';
import { namePattern } from './url-pattern';

/** Field names with their new values; null removes the field. */
export type FieldEdits = Readonly<Record<string, string | null>>;

/** One entry of `rules`. Durations are milliseconds. */
export interface Rule {
  name?: string;
  match: { url?: string[]; regex?: string; method?: string[]; status?: number[]; contentType?: string[] };
  deny?: boolean;
  bypass?: boolean;
  lock?: boolean | 'unless-token';
  ttl?: number;
  minTtl?: number;
  maxTtl?: number;
  immutable?: boolean;
  validate?: boolean;
  keep?: boolean;
  dropQuery?: string[];
  key?: string;
  rewrite?: string;
  followRedirects?: boolean;
  ignoreRedirectPrivate?: boolean;
  ignoreRedirectVary?: string[];
  sha256?: string;
  marksStale?: string[];
  requestFields?: FieldEdits;
  responseFields?: FieldEdits;
  tags?: string[];
  /** Not a setting: `ngcache run` gives it to loopback hosts. */
  local?: boolean;
  /** Not a setting: a mirror's rules hold only for URLs that start with one of these. */
  within?: string[];
  /** Not a setting: what is fetched with credentials is guarded, even if the origin calls it public. */
  guardsLogins?: boolean;
}

/** What the rules say about one response. */
interface Treatment {
  /** The first rule that sets or bounds the lifetime. */
  readonly lifetime?: Rule;
  readonly deny?: Rule;
  readonly bypass?: Rule;
  readonly tags: readonly string[];
  readonly responseFields: readonly FieldEdits[];
}

const UNTREATED: Treatment = { tags: [], responseFields: [] };

/** The rules that match a request. Requests that match the same rules share one Ruling. */
export class Ruling {
  static readonly none = new Ruling([]);

  readonly deny: Rule | undefined;
  readonly bypass: Rule | undefined;
  /** Whether a lock file covers the request. */
  readonly isLocked: boolean;
  /** Whether a lock file leaves out its answer, if that is a token. */
  readonly mayBeToken: boolean;
  readonly followRedirects: boolean;
  readonly ignoreRedirectPrivate: boolean;
  /** Lower-case field names. */
  readonly ignoreRedirectVary: readonly string[];
  /** Whether a rule lets several URLs share a cache key. */
  readonly sharesKey: boolean;
  /** Whether a rule sets or bounds the lifetime of some of the URL's responses. */
  readonly speaksOfLifetime: boolean;
  /** The origin may be a server under test: nothing is guessed about it, and it is asked even offline. */
  readonly isLocal: boolean;
  readonly guardsLogins: boolean;
  readonly requestFields: readonly FieldEdits[];
  /** Whether a response has to be looked at before the client gets it. */
  readonly screensResponse: boolean;
  private readonly contentTypes: ReadonlyMap<Rule, RegExp[] | undefined>;

  constructor(readonly rules: readonly Rule[]) {
    const early = rules.filter((rule) => !needsResponse(rule));
    this.deny = early.find((rule) => rule.deny);
    this.bypass = first(early, 'bypass');
    const lock = early.find((rule) => rule.lock !== undefined)?.lock;
    this.isLocked = lock !== false;
    this.mayBeToken = lock === 'unless-token';
    const following = first(early, 'followRedirects');
    this.followRedirects = following !== undefined;
    this.ignoreRedirectPrivate = following?.ignoreRedirectPrivate ?? false;
    this.ignoreRedirectVary = following?.ignoreRedirectVary ?? [];
    this.sharesKey = early.some((rule) => rule.key !== undefined || rule.dropQuery !== undefined);
    this.speaksOfLifetime = early.some((rule) => extendsLife(rule) || shortensLife(rule));
    this.isLocal = early.some((rule) => rule.local);
    this.guardsLogins = early.some((rule) => rule.guardsLogins);
    this.requestFields = early.flatMap((rule) => (rule.requestFields ? [rule.requestFields] : []));
    this.screensResponse = rules.some((rule) => rule.responseFields || rule.deny);
    this.contentTypes = new Map(rules.map((rule) => [rule, rule.match.contentType?.map(namePattern)]));
  }

  treatmentOf(response: ResponseHead): Treatment {
    if (this.rules.length === 0) return UNTREATED;
    const status = response.status === 206 ? 200 : response.status;
    const matching = this.rules.filter(
      (rule) =>
        (rule.match.status?.includes(status) ?? true) &&
        (this.contentTypes.get(rule)?.some((type) => type.test(response.mediaType)) ?? true),
    );
    return {
      lifetime: matching.find(
        (rule) => shortensLife(rule) || (extendsLife(rule) && (rule.match.status ?? status === 200)),
      ),
      deny: matching.find((rule) => rule.deny),
      bypass: first(matching, 'bypass'),
      tags: [...new Set(matching.flatMap((rule) => rule.tags ?? []))],
      responseFields: matching.flatMap((rule) => (rule.responseFields ? [rule.responseFields] : [])),
    };
  }
}

export function needsResponse(rule: Pick<Rule, 'match'>): boolean {
  return rule.match.status !== undefined || rule.match.contentType !== undefined;
}

/** Applies the edits of several rules. The earliest rule has the last word. */
export function editFields(fields: Fields, edits: readonly FieldEdits[]): Fields {
  return edits
    .flatMap((edit) => Object.entries(edit))
    .reduceRight(
      (all, [name, value]) => (value === null ? all.without(name.toLowerCase()) : all.with(name, value)),
      fields,
    );
}

/** Such a rule needs `match.status` to reach beyond 200, so that an error is not kept for a year by accident. */
function extendsLife(rule: Rule): boolean {
  return rule.ttl !== undefined || rule.minTtl !== undefined || rule.immutable === true || rule.keep === true;
}

function shortensLife(rule: Rule): boolean {
  return !extendsLife(rule) && (rule.validate === true || rule.maxTtl !== undefined);
}

/** The first rule that mentions a switch decides it, so `false` can overrule a preset. */
function first(rules: readonly Rule[], action: 'bypass' | 'followRedirects'): Rule | undefined {
  const rule = rules.find((candidate) => candidate[action] !== undefined);
  return rule?.[action] ? rule : undefined;
}
