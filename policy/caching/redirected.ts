import { fingerprint, identityOf } from '../sharing/credentials';
import { Fields, splitList } from '../../http/fields';
import { initialAge, originLifetime } from './freshness';
import { isRedirect, ResponseHead } from './response';
import type { Ruling } from '../rules/ruling';
import { resolveTarget, type Target, withoutQuery } from '../../http/target';

/** Registries describe an artifact in the redirect to it, and their clients read that. */
const DESCRIBES_ARTIFACT = /^(?:x-linked-|x-repo-|docker-)/;
/** Query parameters that sign a URL at S3, CloudFront, Google, Azure and their like. Any other may name the file. */
export const SIGNS_URL =
  /^(?:x-(?:amz|goog)-[\w-]+|sig|signature|expires|policy|key-pair-id|(?:awsaccesskey|googleaccess)id|s[eptvr]|spr|sk(?:[estv]|[ot]id))=/i;
/** These mostly sign a URL, but can also say whose file it is. */
const MAY_SIGN_URL = /^(?:jwt|token|verify|hmac)=/i;
const GRANTS_TIME = /^(?:max-age|s-maxage|stale-while-revalidate|immutable)\b/i;

/** One request of a chain of redirects, and its answer. */
export interface Hop {
  readonly target: Target;
  /** The request's fields. */
  readonly fields: Fields;
  readonly head: ResponseHead;
}

/** The answer at the end of a chain of redirects, as the answer to the URL at its start. */
export function afterRedirects(redirects: readonly Hop[], { target: last, head }: Hop, ruling: Ruling): ResponseHead {
  const first = redirects[0]!;
  // Signed URLs are often marked private although anyone is handed one. With credentials, that is not known.
  const isPublic = ruling.ignoreRedirectPrivate && identityOf(first.fields).credentials === undefined;
  const heads = redirects.map((hop) => (isPublic ? hop.head.withFields(withoutPrivate(hop.head.fields)) : hop.head));
  const described = heads.reduce(
    (all, { fields }) => all.overlaidWith(fields.filter((name) => DESCRIBES_ARTIFACT.test(name))),
    Fields.none,
  );
  let fields = described.overlaidWith(head.fields);
  if (last.origin.url !== first.target.origin.url) {
    // Another origin's cookies must not be set in the name of the one that the client asked.
    fields = fields.without('set-cookie', 'set-cookie2');
    if (isPublic && head.status < 400) fields = withoutPrivate(fields);
  }
  // Which artifact a request leads to can depend on its fields.
  const vary = heads
    .flatMap((redirect) => splitList(redirect.fields.get('vary') ?? ''))
    .filter((name) => !ruling.ignoreRedirectVary.includes(name.toLowerCase()));
  if (vary.length > 0) fields = fields.plus('Vary', vary.join(', '));
  const location = isRedirect(head.status) ? resolveTarget(fields.get('location') ?? '', last) : undefined;
  if (location) fields = fields.with('Location', location.url);
  const confirmed = head.status === 304 ? new ResponseHead(200, '', fields, head.receivedAt) : head;
  if (!ruling.treatmentOf(confirmed).lifetime?.immutable) fields = withTermsOf(heads, head, fields);

  const url = withoutQuery(last.url);
  // Under a digest the query need not tell files apart, and storage hosts put all sorts of things in it.
  const parameters = ruling.rules.some((rule) => rule.sha256) ? [''] : last.url.slice(url.length + 1).split('&');
  const naming = parameters.filter((parameter) => !SIGNS_URL.test(parameter) && !MAY_SIGN_URL.test(parameter));
  const tokens = parameters.filter((parameter) => MAY_SIGN_URL.test(parameter));
  const [query, token] = [fingerprint(naming.join('&')), tokens.length > 0 ? fingerprint(tokens.join('&')) : undefined];
  return new ResponseHead(head.status, head.statusText, fields, head.receivedAt, {
    address: first.head.provenance.address,
    doubt: head.provenance.doubt,
    redirect: withoutQuery((redirects[1]?.target ?? last).url),
    source: { origin: last.origin.url, address: head.provenance.address, url, query, token },
  });
}

function withoutPrivate(fields: Fields): Fields {
  const directives = splitList(fields.get('cache-control') ?? '').filter((directive) => !/^private$/i.test(directive));
  return directives.length === 0
    ? fields.without('cache-control')
    : fields.with('Cache-Control', directives.join(', '));
}

/** The answer holds for the first URL only as long, and as widely, as every redirect on the way does. */
function withTermsOf(redirects: readonly ResponseHead[], head: ResponseHead, fields: Fields): Fields {
  const limits = new Set<string>();
  for (const { control } of redirects) {
    if (control.noStore) limits.add('no-store');
    if (control.isPrivate === true) limits.add('private');
    if (control.noCache === true) limits.add('no-cache');
    if (control.mustRevalidate || control.proxyRevalidate) limits.add('must-revalidate');
  }
  const left = Math.min(...redirects.map(secondsLeft));
  let directives = splitList(fields.get('cache-control') ?? '');
  if (left < Infinity) {
    const own = originLifetime(head);
    // What is only guessed about an error must not come out as the origin's word.
    const granted = own.source === 'heuristic' && head.status >= 400 ? 0 : own.seconds;
    const seconds = Math.min(granted, left === 0 ? 0 : left + (head.control.age ?? 0));
    directives = directives.filter((directive) => !GRANTS_TIME.test(directive));
    limits.add(`${head.control.sMaxAge === undefined ? 'max-age' : 's-maxage'}=${Math.floor(seconds)}`);
  }
  return limits.size === 0 ? fields : fields.with('Cache-Control', [...new Set([...directives, ...limits])].join(', '));
}

/** RFC 9110 §15.4: only a permanent redirect holds without saying for how long. */
function secondsLeft(redirect: ResponseHead): number {
  const { seconds, source } = originLifetime(redirect);
  if (source !== 'none' && source !== 'heuristic')
    return Math.max(0, seconds - initialAge(redirect, redirect.receivedAt));
  return redirect.status === 301 || redirect.status === 308 ? Infinity : 0;
}
