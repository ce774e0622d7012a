import { setImmediate as turn } from 'node:timers/promises';
import { KiB } from '../../support/origin';
import { baseOf, bodyOf, credentialsOf, GUEST, hasLogin, MEMBERS, pathOf, RULES, secretOf, USERS } from './model-site';

export const LOGIN_PAGE = '<html>Please log in, and then ask for the file again.</html>';
const PIECE = 48 * KiB;
const MODIFIED = Date.UTC(2020, 0, 1);

/** Whose file a user gets, or undefined if they are refused. */
export function ownerFor({ audience }, user) {
  if (audience === 'everyone') return 'all';
  if (MEMBERS.includes(user)) return audience === 'members' ? 'all' : user;
  return audience === 'each visitor' ? GUEST : undefined;
}

/** The caching fields of an answer that depends on who asks. They never let RFC 9111 give it to another user. */
export function honestTerms(site, terms, user) {
  const { audience, carrier, guard } = site;
  const fields = (control, vary) => ({ ...(control && { 'cache-control': control }), ...(vary && { vary }) });
  if (audience === 'everyone') return fields(terms);
  if (guard === 'private')
    return fields([terms.replace(/public, |private, /, ''), 'private'].filter(Boolean).join(', '));
  // To the RFC, another query is another resource.
  if (carrier.in === 'query' && user !== GUEST) return fields(terms);
  if (carrier.in === 'field' && guard === 'vary') return fields(terms, carrier.name);
  // What a mirror's login fetches has to stay guarded even if the origin calls it public.
  if (carrier.name === 'authorization' && user !== GUEST)
    return fields(hasLogin(site) ? terms : terms.replace('public, ', ''));
  return fields(terms.includes('max-age') ? '' : terms);
}

/** Plays a site on three hosts: the front, its mirror, and the second host that signed URLs lead to. */
export class ModelOrigin {
  version = 0;
  /** When each past version was replaced. */
  replacedAt = [];
  /** Counts requests. Each answer carries its number in X-Serial. */
  serial = 0;
  /** What goes wrong with the next answers that have a file. */
  faults = [];
  /** The users who were sent bytes of a file, by `owner version`. */
  downloads = new Map();
  hasAnsweredGuest = false;
  answering = 0;
  /** Called once a PUT has taken effect. The answer waits for it. */
  onPut = async () => {};

  constructor(site, hosts, now) {
    Object.assign(this, { site, hosts, now });
    for (const host of Object.values(hosts))
      host.handles(async (request, response) => {
        this.answering++;
        response.setHeader('x-serial', ++this.serial);
        await this.answer(request, response, host === hosts.second);
        this.answering--;
      });
  }

  change() {
    if (!RULES[this.site.rule].isImmutable) this.replacedAt[this.version++] = this.now();
  }

  async answer(request, response, isSecondHost) {
    const { site, hosts } = this;
    const url = new URL(request.url, 'http://host');
    const base = baseOf(site);
    if (!url.pathname.startsWith(`${base}/`)) return response.writeHead(404).end();
    if (url.pathname === `${base}/login`)
      return response
        .writeHead(200, { 'content-type': 'text/html', 'content-length': LOGIN_PAGE.length })
        .end(LOGIN_PAGE);
    if (request.method === 'PUT') {
      this.change();
      await this.onPut(request.resume());
      return response.writeHead(204).end();
    }

    const { carrier } = site;
    const shown = isSecondHost || carrier.in === 'query' ? url.search : request.headers[carrier.name];
    const user = USERS.find((name) => shown?.includes(secretOf(name))) ?? GUEST;
    const owner = ownerFor(site, user);
    const isOpen = site.audience === 'everyone';
    const isFront = url.pathname === pathOf(site);
    const { query } = credentialsOf(site, isOpen ? GUEST : user);
    this.hasAnsweredGuest ||= user === GUEST;
    // Like a rate limit or a CSRF token, this field is for one user, even where the file is for several.
    if (!isOpen && user !== GUEST) response.setHeader('x-account', secretOf(user));
    const redirect = (location) =>
      response.writeHead(302, { location, 'content-length': 0, ...honestTerms(site, site.redirectTerms, user) }).end();

    const file = site.moves ? `${base}/files/${owner}/${this.version}` : `${base}/files/current`;
    if (isFront && site.route === 'same host') return redirect(file + query);
    if (!owner && site.refusal === 'login') return redirect(`${hosts.second.url}${base}/login`);
    if (!owner) return response.writeHead(site.refusal, { 'www-authenticate': 'Bearer' }).end('refused');
    if (isFront && site.route === 'second host')
      return redirect(hosts.second.url + file + (isOpen || user === GUEST ? '' : `?sig=${secretOf(user)}`));

    const [, named, fixed] = /\/files\/(\w+)\/(\d+)$/.exec(url.pathname) ?? [];
    if (named && named !== owner) return response.writeHead(403).end('refused');
    const version = Number(fixed ?? this.version);
    const validators = {
      ...(/tag|both/.test(site.validators) && { etag: named ? '"same"' : `"${owner}-${version}"` }),
      ...(/date|both/.test(site.validators) && {
        'last-modified': new Date(MODIFIED + (named ? 0 : version * 1000)).toUTCString(),
      }),
    };
    // A signed URL is its own credential, so the second host has no reason to hold back a lifetime.
    const terms = honestTerms(isSecondHost ? { audience: 'everyone' } : site, site.terms, user);
    await this.send(request, response, { user, owner, version, fields: { ...validators, ...terms } });
  }

  async send(request, response, { user, owner, version, fields }) {
    const { headers, socket, stream } = request;
    const breakOff = (text) => (stream ? stream.destroy(new Error('a fault')) : socket.end(text));
    const fault = this.faults.shift() ?? {};
    for (let turns = 0; turns < (fault.kind ? 25 : 3); turns++) await turn();
    if (fault.kind === 'malformed') return breakOff('HTTP/1.1 200 OK\r\nContent-Length: 1, 2\r\n\r\n');
    const isUnchanged = headers['if-none-match']
      ? headers['if-none-match'].split(/, */).includes(fields.etag)
      : Date.parse(headers['if-modified-since']) >= Date.parse(fields['last-modified']);
    if (isUnchanged) return response.writeHead(304, fields).end();

    const body = bodyOf(this.site, owner, version);
    const isCurrent = [undefined, fields.etag, fields['last-modified']].includes(headers['if-range']);
    const [, first, last] = (isCurrent && /^bytes=(\d+)-(\d*)$/.exec(headers.range)) || [];
    const [start, end] = [Number(first ?? 0), last ? Math.min(body.length, Number(last) + 1) : body.length];
    if (start >= end) return response.writeHead(416, { 'content-range': `bytes */${body.length}` }).end();
    response.writeHead(first ? 206 : 200, {
      ...fields,
      'accept-ranges': 'bytes',
      ...(first && { 'content-range': `bytes ${start}-${end - 1}/${body.length}` }),
      ...(!this.site.chunked && { 'content-length': end - start }),
    });
    if (request.method === 'HEAD') return response.end();

    const name = `${owner} ${version}`;
    this.downloads.set(name, [...(this.downloads.get(name) ?? []), user]);
    const stop = fault.kind?.startsWith('break') ? (start + end) >> 1 : end;
    for (let offset = start; offset < stop && !response.destroyed; offset += PIECE) {
      response.write(body.subarray(offset, Math.min(stop, offset + PIECE)));
      await turn();
    }
    if (fault.kind === 'break and change') this.change();
    if (stop < end) breakOff();
    else response.end();
  }
}
