import { BoundedMap } from '../../collections/bounded-map';
import { isHarmlessParameter } from '../sharing/credentials';
import { needsResponse, type Rule, Ruling } from './ruling';
import { parseTarget, resolveTarget, type Target, withoutQuery } from '../../http/target';
import { namePattern, urlPattern } from './url-pattern';

/** What the rules make of a request. */
export interface Routing {
  readonly ruling: Ruling;
  /** Where the request goes, after any rewrite. */
  readonly target: Target;
  /** The URL under which the response is stored. */
  readonly key: string;
  /** What the key leaves out, unless it is known to be harmless. */
  readonly urlCredentials: string | undefined;
  /** The hex SHA-256 that the body must have. */
  readonly sha256: string | undefined;
}

interface CompiledRule {
  readonly rule: Rule;
  readonly index: number;
  readonly within: readonly string[] | undefined;
  readonly urls: readonly RegExp[];
  readonly dropQuery: readonly RegExp[];
}

type Match = readonly [rule: CompiledRule, groups: RegExpExecArray];

/** The configured rules, in order, ready to be matched. */
export class Rulebook {
  private readonly compiled: readonly CompiledRule[];
  private readonly rulings = new BoundedMap<string, Ruling>(1024);

  private readonly hasDenials: boolean;

  constructor(rules: readonly Rule[]) {
    this.hasDenials = rules.some((rule) => rule.deny);
    this.compiled = rules.map((rule, index) => ({
      rule,
      index,
      within: rule.within,
      urls:
        rule.match.regex === undefined ? (rule.match.url?.map(urlPattern) ?? [/^/]) : [new RegExp(rule.match.regex)],
      dropQuery: rule.dropQuery?.map(namePattern) ?? [],
    }));
  }

  route(method: string, asked: Target): Routing {
    const matches =
      this.compiled.length === 0
        ? undefined
        : [...this.matches(method, asked.url), ...this.disguisedDenials(method, asked)];
    if (!matches?.length) {
      return { ruling: Ruling.none, target: asked, key: asked.url, urlCredentials: undefined, sha256: undefined };
    }
    const early = matches.filter(([{ rule }]) => !needsResponse(rule));
    const target = expandUrl(early, 'rewrite', asked) ?? asked;
    const dropped = early.flatMap(([{ dropQuery }]) => dropQuery);
    const key = withoutParameters((expandUrl(early, 'key', target) ?? target).url, dropped);
    return {
      ruling: this.rulingFor(matches),
      target,
      key,
      urlCredentials: key === target.url ? undefined : leftOut(target, parseTarget(key), early),
      sha256: expand(early, 'sha256')?.toLowerCase(),
    };
  }

  /** The prefixes of the keys that are marked stale when the content of this URL changes. */
  markedStaleBy(target: Target): string[] {
    return this.matches('GET', target.url)
      .flatMap(([{ rule }, groups]) => rule.marksStale?.map((template) => filledIn(template, groups)) ?? [])
      .flatMap((prefix) => resolveTarget(prefix, target) ?? [])
      .map((prefix) => this.route('GET', prefix).key);
  }

  private matches(sent: string, url: string): Match[] {
    const matches: Match[] = [];
    // Some origins take "delete" for DELETE, so a rule has to as well.
    const method = sent === 'GET' ? sent : sent.toUpperCase();
    for (const compiled of this.compiled) {
      const methods = compiled.rule.match.method;
      if (compiled.within?.some((prefix) => url.startsWith(prefix)) === false) continue;
      if (methods && !methods.includes(method) && !(method === 'HEAD' && methods.includes('GET'))) continue;
      let groups: RegExpExecArray | null = null;
      for (const pattern of compiled.urls) groups ??= pattern.exec(url);
      if (groups) matches.push([compiled, groups]);
    }
    return matches;
  }

  /** Origins resolve dot segments and escapes, so a denial has to hold for those spellings too. */
  private disguisedDenials(method: string, { origin, path }: Target): Match[] {
    if (!this.hasDenials || !/%|\/[./]|\\/.test(withoutQuery(path))) return [];
    const decoded = path.replace(/%(2[def]|3\d|[46][1-9a-f]|[57][\da]|5[cf]|7e)/gi, (_, hex: string) =>
      String.fromCharCode(parseInt(hex, 16)),
    );
    const { pathname, search } = new URL(origin.url + decoded);
    return this.matches(method, origin.url + pathname.replace(/\/+/g, '/') + search).filter(([{ rule }]) => rule.deny);
  }

  private rulingFor(matches: readonly Match[]): Ruling {
    const id = matches.map(([{ index }]) => index).join();
    let ruling = this.rulings.get(id);
    if (!ruling) this.rulings.set(id, (ruling = new Ruling(matches.map(([{ rule }]) => rule))));
    return ruling;
  }
}

/** The first such template, with `$1` to `$9` filled in. */
function expand(matches: readonly Match[], action: 'rewrite' | 'key' | 'sha256'): string | undefined {
  const match = matches.find(([{ rule }]) => rule[action] !== undefined);
  return match && filledIn(match[0].rule[action]!, match[1]);
}

function filledIn(template: string, groups: RegExpExecArray): string {
  return template.replace(/\$([1-9])/g, (_, group: string) => groups[Number(group)] ?? '');
}

/** The query stays unless the template has its own: leaving it out would merge different resources. */
function expandUrl(matches: readonly Match[], action: 'rewrite' | 'key', from: Target): Target | undefined {
  const url = expand(matches, action);
  if (url === undefined) return undefined;
  return parseTarget(url.includes('?') ? url : url + from.url.slice(withoutQuery(from.url).length));
}

function withoutParameters(url: string, names: readonly RegExp[]): string {
  if (names.length === 0) return url;
  const kept = parametersOf(url).filter((parameter) => !names.some((pattern) => pattern.test(nameOf(parameter))));
  return kept.length === 0 ? withoutQuery(url) : `${withoutQuery(url)}?${kept.join('&')}`;
}

/** The parameters and path segments that the key lacks. A segment that a rule spells out is the same for everyone. */
function leftOut(target: Target, key: Target, matches: readonly Match[]): string | undefined {
  const spelled = matches
    .flatMap(([{ rule }]) =>
      rule.key === undefined ? [] : [rule.match.url ?? [], rule.match.regex ?? [], rule.rewrite ?? []].flat(),
    )
    .flatMap((pattern) => pattern.replaceAll('\\', '').split(/[/(|):?$]/));
  const known = new Set([...withoutQuery(key.path).split('/'), ...spelled]);
  const kept = parametersOf(key.url);
  const parts = [
    ...withoutQuery(target.path)
      .split('/')
      .filter((segment) => !known.has(segment)),
    ...parametersOf(target.url).filter(
      (parameter) => !kept.includes(parameter) && !isHarmlessParameter(nameOf(parameter)),
    ),
  ];
  return parts.length === 0 ? undefined : parts.join('&');
}

function parametersOf(url: string): string[] {
  return url.includes('?') ? url.slice(url.indexOf('?') + 1).split('&') : [];
}

function nameOf(parameter: string): string {
  return parameter.split('=', 1)[0]!;
}
