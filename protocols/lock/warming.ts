import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import { Fields } from '../../http/fields';
import { parseTarget, resolveTarget } from '../../http/target';
import { isSetback } from '../../policy/caching/offline';
import type { Decision } from '../../policy/decision';
import { dispatch, type LocalResponse } from '../../proxy/dispatch';
import type { Engine } from '../../proxy/engine';
import { answerIn, LFS_JSON, withDownloads } from '../git-lfs/batch';
import { lfsObjectAt } from '../git-lfs/objects';
import { ADVERTISEMENT, UPLOAD_PACK } from '../git/remote';
import { encodeFetch, encodeListRefs, sortedSet } from '../git/wire/commands';
import { PackReader } from '../git/wire/pack-reader';
import { parseAdvertisement } from '../git/wire/refs';
import { bearerChallenge } from '../oci/challenge';
import { readTokenAnswer } from '../oci/token-reply';
import type { Answer, Lock } from './lock';
import { HIDDEN, lockedUrl } from './urls';

const MOST_REDIRECTS = 10;
/** More than this, and they are a server's list of pull requests, not refs that the command asked for. */
const MOST_OTHER_REFS = 16;
const IN_A_CLONE = /^HEAD$|^refs\/(?:heads|tags)\//;

/** One thing that a lock lists. `fetch` rejects unless it got what is locked. */
export interface Errand {
  readonly url: string;
  readonly fetch: () => Promise<Outcome>;
}

interface Outcome {
  readonly status: number;
  readonly bytes: number;
  readonly decision: Decision;
}

/** Asks for a lock's contents as their own clients would. The engine has a FrozenGate, which checks and keeps them. */
export class Warming {
  /** `fields` may be credentials, so a redirect does not take them along. */
  constructor(
    private readonly engine: Engine,
    private readonly lock: Lock,
    private readonly fields: Fields,
  ) {}

  errands(): Errand[] {
    const { answers, repositories } = this.lock;
    const ledTo = new Set([...answers.values()].flat().map(({ location }) => location));
    const downloads = [...answers]
      .filter(([url]) => !(url.includes(HIDDEN) && ledTo.has(url)))
      .flatMap(([url, all]) =>
        all
          .filter(({ status }) => status === 401 || !isSetback(status))
          .map((answer) => ({ url, fetch: () => this.download(url, answer) })),
      );
    return [...downloads, ...[...repositories.keys()].map((url) => ({ url, fetch: () => this.clone(url) }))];
  }

  private async download(first: string, answer: Answer): Promise<Outcome> {
    if (first.includes(HIDDEN)) throw new Error('its URL has a secret, which a lock does not hold');
    const { method, accept } = answer;
    const own = accept ? Fields.of({ Accept: accept }) : Fields.none;
    const object = lfsObjectAt(first);
    if (object) return drained(await this.send(method, first, await this.lfsGrant(object, answer.size ?? 0)));
    let response = await this.send(method, first, this.fields.overlaidWith(own));
    if (response.head.status === 401 && answer.status !== 401) {
      const token = await this.registryToken(first, response);
      if (token) response = await this.send(method, first, own.plus('Authorization', `Bearer ${token}`));
    }
    let outcome = await drained(response, answer.status);
    // A signed URL can only be had from the redirect that leads to it.
    for (let url = first, left = MOST_REDIRECTS; outcome.status >= 300 && left > 0; left--) {
      const next = resolveTarget(response.head.fields.get('location') ?? '', parseTarget(url))?.url;
      if (!next || next === url || !lockedUrl(next).includes(HIDDEN) || !this.lock.answers.has(lockedUrl(next))) break;
      response = await this.send(method, (url = next), own);
      outcome = await drained(response);
    }
    return outcome;
  }

  private async registryToken(url: string, { head, body }: LocalResponse): Promise<string | undefined> {
    body.resume();
    const target = parseTarget(url);
    const challenge = bearerChallenge(head.fields.get('www-authenticate') ?? '', target);
    if (!challenge) return undefined;
    const realm = new URL(challenge.realm.url);
    for (const name of ['service', 'scope'] as const)
      if (challenge[name]) realm.searchParams.set(name, challenge[name]);
    const isExposed = target.origin.scheme === 'https' && realm.protocol === 'http:';
    const answer = await this.send('GET', realm.href, isExposed ? Fields.none : this.fields);
    return readTokenAnswer({ head: answer.head, body: await buffer(answer.body) }).tokens[0];
  }

  /** The fields with which the cache gives out an LFS object. */
  private async lfsGrant({ endpoint, oid }: { endpoint: string; oid: string }, size: number): Promise<Fields> {
    const content = Buffer.from(JSON.stringify({ operation: 'download', objects: [{ oid, size }] }));
    const fields = this.fields.with('Content-Type', LFS_JSON).with('Accept', LFS_JSON);
    const { head, body } = await this.send('POST', `${endpoint}/objects/batch`, fields, content);
    const answer = answerIn(await buffer(body));
    let header: Fields | undefined;
    if (answer) withDownloads(answer, (_, action) => ((header = Fields.of(action.header ?? {})), action));
    if (!header) throw new Error(`the LFS server did not grant it (status ${head.status})`);
    return this.fields.overlaidWith(header);
  }

  /** A full clone of the locked refs. The cache makes shallow and partial ones from it. */
  private async clone(url: string): Promise<Outcome> {
    const fields = this.fields.with('Git-Protocol', 'version=2');
    const advertised = await this.send('GET', url + ADVERTISEMENT.path, fields);
    const text = await buffer(advertised.body);
    if (advertised.head.status !== 200) throw new Error(`status ${advertised.head.status}`);
    const { format, refs, capabilities } = parseAdvertisement(text);
    const version = refs ? 0 : 2;
    const post = (content: Buffer): Promise<LocalResponse> =>
      this.send(
        'POST',
        url + UPLOAD_PACK.path,
        (refs ? this.fields : fields).with('Content-Type', UPLOAD_PACK.type),
        content,
      );
    const listing = { command: 'ls-refs', format, prefixes: [], flags: ['peel', 'symrefs'] } as const;
    if (!refs) await drained(await post(encodeListRefs(listing)));
    const locked = [...this.lock.refsOf(url).values()].filter(({ id }) => id);
    const usual = locked.filter(({ name }) => IN_A_CLONE.test(name));
    const wants = sortedSet((locked.length - usual.length > MOST_OTHER_REFS ? usual : locked).map(({ id }) => id!));
    if (wants.length === 0) return { status: 200, bytes: 0, decision: advertised.decision };
    const flags = ['ofs-delta', 'thin-pack', ...(refs ? ['side-band-64k'] : [])].filter(
      (flag) => !refs || capabilities.includes(flag),
    );
    const { head, body, decision } = await post(
      encodeFetch({
        command: 'fetch',
        version,
        format,
        wants,
        haves: [],
        shallows: [],
        limits: [],
        flags,
        isDone: true,
      }),
    );
    if (head.status !== 200) throw (body.destroy(), new Error(`status ${head.status}`));
    const reader = new PackReader(format);
    for await (const bytes of body as AsyncIterable<Buffer>) reader.read(bytes);
    if (reader.hasFailed || reader.packSize === 0) throw new Error('the origin did not send the locked commits');
    return { status: 200, bytes: reader.packSize, decision };
  }

  private send(method: string, url: string, given: Fields, content?: Buffer): Promise<LocalResponse> {
    const fields = content ? given.with('Content-Length', String(content.length)) : given;
    const upload = content && { stream: Readable.from([content], { objectMode: false }) };
    return dispatch(this.engine, { method, url, fields, upload });
  }
}

/** The gate lets a challenge or an outage through, and either is a failure here unless it is what was `locked`. */
async function drained({ head: { status }, body, decision }: LocalResponse, locked?: number): Promise<Outcome> {
  let bytes = 0;
  await finished(body.on('data', (chunk: Buffer) => (bytes += chunk.length)));
  if (isSetback(status) && status !== locked) throw new Error(`status ${status}`);
  return { status, bytes, decision };
}
