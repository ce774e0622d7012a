import { Readable } from 'node:stream';
import { type CacheRequest, originRequest, type Reply } from '../../cache/contract';
import { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import { RequestHead } from '../../policy/caching/request';
import { ResponseHead } from '../../policy/caching/response';
import type { Decision } from '../../policy/decision';
import { REASONS } from '../../policy/explanations';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import type { Protocol, ProtocolHost } from '../../proxy/protocol';
import { NotAuthorised } from './authorisation';
import { Fetches } from './fetches';
import { Listings } from './listings';
import { OfflineMiss } from './offline';
import { RefRecords } from './ref-records';
import { ADVERTISEMENT, Remote, RESULT_TYPE, UPLOAD_PACK } from './remote';
import { isGitInstalled } from './scratch/git-command';
import { type Answer, type Beginning, decoded, okHead, readUpTo, rejoined, respond } from './streams';
import { parseCommand, type Version } from './wire/commands';
import { NotUnderstood } from './wire/packets';

/** As much as git http-backend takes. */
const LARGEST_REQUEST = 10 * 1024 * 1024;

/** Why a request goes to the origin as it is. */
type Passing = Pick<Decision, 'reason' | 'note' | 'replays'>;

/** Clones and fetches over git's smart HTTP protocol. docs/git.md describes what is kept, and who may have it. */
export class GitProtocol implements Protocol {
  private readonly records: RefRecords;
  private readonly listings: Listings;
  private readonly fetches: Fetches;
  private hasGit: Promise<boolean> | undefined;

  constructor(private readonly host: ProtocolHost) {
    this.records = new RefRecords(host.cache);
    this.listings = new Listings(host.cache, this.records);
    this.fetches = new Fetches(host.cache, this.records);
    if (this.isOn) this.fetches.sweep();
  }

  take(request: CacheRequest, reply: Reply): boolean {
    if (!this.isOn || !isForUploadPack(request)) return false;
    const { control } = request.head;
    if (request.ruling.bypass || control.noStore || control.onlyIfCached) return false;
    respond(reply, async (signal) => {
      const answer = await this.answer(request, reply, signal).catch((error: Error) => {
        if (error instanceof OfflineMiss) reply.decide({ result: 'error', reason: 'offline-miss' });
        throw error;
      });
      if (answer) reply.decide(answer.decision);
      return answer;
    });
    return true;
  }

  async close(): Promise<void> {
    await Promise.all([this.fetches.close(), this.records.settle()]);
  }

  private get isOn(): boolean {
    return this.host.settings().presets.includes('git');
  }

  /** Undefined once the cache has the reply. */
  private async answer(request: CacheRequest, reply: Reply, signal: AbortSignal): Promise<Answer | undefined> {
    if (!(await this.findGit())) return this.pass(request, undefined, reply, { reason: 'no-git' });
    if (request.head.fields.has('expect'))
      reply.interim?.(new ResponseHead(100, 'Continue', Fields.none, this.host.cache.clock()));
    const content = request.upload && (await readUpTo(request.upload.stream, LARGEST_REQUEST));
    try {
      return await (content ? this.post(request, content, reply, signal) : this.get(request, reply, signal));
    } catch (error) {
      if (!(error instanceof NotUnderstood || error instanceof NotAuthorised)) throw error;
      const reason = error instanceof NotAuthorised ? 'not-authorised' : 'not-understood';
      const replays = error instanceof NotAuthorised && error.head.status === 401;
      return this.pass(request, content, reply, { reason, note: error.message, replays });
    }
  }

  private get(request: CacheRequest, reply: Reply, signal: AbortSignal): Promise<Answer | undefined> {
    const remote = new Remote(this.host.cache, originRequest(request));
    const version = versionOf(request);
    return this.orOffline(
      () => this.listings.advertise(remote, request, signal),
      async () =>
        (await this.listings.advertiseOffline(remote, version)) ?? void this.host.cache.handle(request, reply),
    );
  }

  private async post(
    request: CacheRequest,
    content: Beginning,
    reply: Reply,
    signal: AbortSignal,
  ): Promise<Answer | undefined> {
    if (content.rest) throw new NotUnderstood('It is too large.');
    const remote = new Remote(this.host.cache, originRequest(request));
    const sent = Buffer.concat(content.chunks);
    const asked = parseCommand(decoded(sent, request.head.fields, LARGEST_REQUEST), versionOf(request));
    switch (asked.command) {
      case 'ls-refs':
        return this.orOffline(
          () => this.listings.list(remote, asked, sent, signal),
          () => this.listings.listOffline(remote, asked),
        );
      case 'fetch':
        return this.orOffline(
          () => this.fetches.online(remote, asked, reply, signal),
          () => this.fetches.offline(remote, asked, signal),
        ).catch((error: Error) => {
          // No git asks for what it has, so an origin may fail on that and still answer the client's own request.
          const isBroken = error instanceof Problem && error.status === 502 && !this.host.settings().cache.offline;
          throw isBroken ? new NotUnderstood('The origin failed when asked whether the client may fetch.') : error;
        });
      case 'probe':
        return this.orOffline(
          async () => ({
            ...(await remote.forward(sent, signal)),
            decision: { result: 'pass', reason: 'no-pack', replays: true },
          }),
          async () => {
            const head = okHead({ 'Content-Type': RESULT_TYPE, 'Content-Length': '0' }, this.host.cache.clock());
            return { head, body: [], decision: { result: 'local', reason: 'generated' } };
          },
        );
    }
  }

  /** Offline, the way upstream refuses at once, except for the local servers that `ngcache run` still asks. */
  private orOffline(
    online: () => Promise<Answer | undefined>,
    offline: () => Promise<Answer | undefined>,
  ): Promise<Answer | undefined> {
    return online().catch((error: Error) => {
      if (!this.host.settings().cache.offline || !Problem.from(error).isOutage) throw error;
      return offline();
    });
  }

  /** A failure is not remembered: git may be installed later, or the machine was short of processes. */
  private async findGit(): Promise<boolean> {
    const hasGit = await (this.hasGit ??= isGitInstalled());
    if (!hasGit) this.hasGit = undefined;
    return hasGit;
  }

  private pass(request: CacheRequest, content: Beginning | undefined, reply: Reply, why: Passing): undefined {
    const { cache } = this.host;
    const again = content && {
      head: new RequestHead(request.head.received.without('expect'), cache.clock()),
      upload: { stream: Readable.from(rejoined(content), { objectMode: false }).on('error', () => {}) },
    };
    cache.handle({ ...request, ...again }, new PassedReply(reply, why));
  }
}

class PassedReply extends ForwardingReply {
  constructor(
    next: Reply,
    private readonly why: Passing,
  ) {
    super(next);
  }

  override decide(decision: Decision): void {
    const { result, reason, originStatus } = decision;
    if (reason === 'method') super.decide({ result, originStatus, ...this.why });
    else super.decide({ ...decision, note: this.why.note ?? REASONS[this.why.reason].text });
  }
}

function isForUploadPack({ method, target: { path }, head, upload }: CacheRequest): boolean {
  const { path: end, type } = method === 'GET' ? ADVERTISEMENT : UPLOAD_PACK;
  if (!path.endsWith(end) || path.slice(0, -end.length).includes('?')) return false;
  if (method === 'GET') return !upload && head.isPlain;
  return method === 'POST' && upload !== undefined && head.fields.get('content-type') === type;
}

function versionOf({ head }: CacheRequest): Version {
  const parameters = head.fields.get('git-protocol') ?? 'version=0';
  if (!/^version=[012]$/.test(parameters)) throw new NotUnderstood('Git-Protocol names more than a known version.');
  return parameters === 'version=2' ? 2 : 0;
}
