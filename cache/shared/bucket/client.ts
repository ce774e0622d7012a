import { Readable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { sign } from 'aws4';
import { type Flow, NO_FLOW } from '../../../copier/contract';
import { Fields } from '../../../http/fields';
import { messageOf } from '../../../http/problem';
import { parseTarget } from '../../../http/target';
import type { ResponseHead } from '../../../policy/caching/response';
import { Ruling } from '../../../policy/rules/ruling';
import type { Upstream } from '../../contract';
import type { Account, Credentials } from './account';
import type { Health } from './health';

/** While a request lasts, all of them together have to move this many bytes in each timeout. */
const LEAST_PROGRESS = 1024 * 1024;
const LARGEST_ANSWER = 4 * 1024 * 1024;
const UPLOAD_CHUNK = 64 * 1024;
/** How many timeouts all pages of a listing may take. Requests wait for it. */
const PATIENCE_TO_LIST = 2;
const TRIES = 3;
const RETRY_DELAY = 50;
/** The operator named the endpoint, so the lists for clients do not apply. */
const SENDER = {
  client: { address: '127.0.0.1', user: undefined, reach: { id: 'bucket', refusal: () => undefined } },
  version: '1.1',
  priority: 0,
  ruling: new Ruling([]),
};

export interface ClientSettings {
  /** `s3://name/prefix` */
  readonly url: string;
  readonly account: Account;
  readonly upstream: Upstream;
  readonly timeout: number;
  readonly isReadOnly: boolean;
}

export interface Call {
  readonly method: 'GET' | 'HEAD' | 'PUT' | 'POST' | 'DELETE';
  /** Below the prefix. Without it, the call is about the bucket. */
  readonly name?: string;
  readonly query?: Record<string, string>;
  readonly headers?: Record<string, string>;
  readonly body?: Buffer;
  /** The most bytes that the answer may have. */
  readonly limit?: number;
  /** How many timeouts the bucket may take to answer. */
  readonly patience?: number;
}

export interface Answer {
  readonly head: ResponseHead;
  readonly body: Buffer;
}

/** Trying again would not help. */
class Refusal extends Error {}

/** Signed S3 requests over the proxy's own way upstream. Each ends in time, and a failure is noted in `health`. */
export class S3Client {
  readonly moved = { read: 0, write: 0 };
  readonly prefix: string;
  private readonly bucket: string;
  private readonly running = new Set<(error: Error) => void>();
  private awaited = 0;
  private region: string;
  private isAnonymous = false;
  private isClosed = false;

  constructor(
    private readonly settings: ClientSettings,
    private readonly health: Health,
  ) {
    const [bucket, ...path] = settings.url.slice('s3://'.length).split('/').filter(Boolean);
    this.bucket = bucket!;
    // The last folder is the version of the format.
    this.prefix = [...path, 'v1', ''].join('/');
    this.region = settings.account.region;
  }

  /** Undefined if the object, or the range of it, is not there. */
  async send(call: Call): Promise<Answer | undefined> {
    const access = call.method === 'GET' || call.method === 'HEAD' ? 'read' : 'write';
    for (let tries = 1; ; tries++) {
      try {
        const began = performance.now();
        const answer = this.judge(call, await this.exchange(call, access));
        if (call.method !== 'DELETE') this.health.worked(access, performance.now() - began);
        return answer;
      } catch (error) {
        if (this.isClosed) throw error;
        if (error instanceof Refusal || tries === TRIES) {
          this.health.failed(access, messageOf(error));
          throw error;
        }
        await delay(RETRY_DELAY * tries ** 2);
      }
    }
  }

  /** For a read that a client waits for. What the bytes that came meanwhile do not explain counts as a delay. */
  async sendAwaited(call: Call): Promise<Answer | undefined> {
    const [began, before] = [performance.now(), this.moved.read];
    this.awaited++;
    try {
      return await this.send(call);
    } finally {
      const explained = (this.settings.timeout * (this.moved.read - before)) / LEAST_PROGRESS;
      this.health.waited(performance.now() - began - explained, this.awaited--);
    }
  }

  /** The names in a folder: all of them, or it throws. */
  async list(folder: string): Promise<string[]> {
    const prefix = this.prefix + folder;
    const names: string[] = [];
    const deadline = performance.now() + PATIENCE_TO_LIST * this.settings.timeout;
    for (let more = {}; ;) {
      const xml = String((await this.send({ method: 'GET', query: { 'list-type': '2', prefix, ...more } }))!.body);
      const keys = textsIn(xml, 'Key');
      names.push(...keys.map((key) => key.slice(prefix.length)));
      const [token] = textsIn(xml, 'NextContinuationToken');
      // A page can be empty and still not be the last.
      if (!token && textsIn(xml, 'IsTruncated')[0] !== 'true') return names;
      if (!token || performance.now() > deadline) {
        const cause = `its list of ${folder} does not end${token ? ' within twice timeouts.bucket' : ''}`;
        this.health.failed('read', cause);
        throw new Error(cause);
      }
      more = { 'continuation-token': token };
    }
  }

  close(): void {
    this.isClosed = true;
    for (const fail of this.running) fail(new Error('ngcache is closing'));
  }

  private judge({ method, name }: Call, answer: Answer): Answer | undefined {
    const { status, fields } = answer.head;
    // S3 can answer the end of an upload in parts with a 200 that holds an error.
    const [code] = status >= 300 || method === 'POST' ? textsIn(String(answer.body), 'Code') : [];
    if (status < 300 && !code) {
      if (name !== undefined || answer.body.includes('</ListBucketResult>')) return answer;
      throw new Refusal('the endpoint does not answer like S3');
    }
    const isAbsent = (status === 404 && code !== 'NoSuchBucket') || status === 416;
    if (isAbsent && name !== undefined && method !== 'PUT' && method !== 'POST') return undefined;
    const cause = `it answered ${status}${code ? ` ${code.slice(0, 80)}` : ''} to a ${method}`;
    const region = fields.get('x-amz-bucket-region') ?? this.region;
    if (region !== this.region && /^[a-z\d-]+$/.test(region)) {
      this.region = region;
      throw new Error(cause);
    }
    if (status >= 500 || status === 429 || status < 300) throw new Error(cause);
    throw new Refusal(this.isAnonymous ? `no credentials were found, and ${cause}` : cause);
  }

  private exchange(call: Call, access: 'read' | 'write'): Promise<Answer> {
    const { body, limit = LARGEST_ANSWER, patience = access === 'write' ? 2 : 1 } = call;
    let flow: Flow = NO_FLOW;
    let timer: NodeJS.Timeout | undefined;
    let fail: (error: Error) => void;
    let own = 0;
    const move = ({ length }: Buffer): void => {
      own += length;
      this.moved[access] += length;
    };
    return new Promise<Answer>((resolve, reject) => {
      if (this.isClosed) throw new Error('ngcache is closing');
      this.running.add((fail = reject));
      let missing = 'no credentials were found';
      const watch = (): void => {
        const [ownBefore, allBefore] = [own, this.moved[access]];
        const check = (): void => {
          if (!this.running.has(fail)) return;
          if (own > ownBefore && this.moved[access] - allBefore >= LEAST_PROGRESS) return watch();
          const cause = own > ownBefore && !body ? 'it is slow: less than 1 MiB came' : missing;
          reject(new Refusal(`${cause} within timeouts.bucket`));
        };
        // If it was this process that stood still, the answer is waiting and gets its turn first.
        timer = setTimeout(() => setImmediate(check), patience * this.settings.timeout);
      };
      watch();
      const send = (credentials: Credentials | undefined): void => {
        if (!this.running.has(fail)) return;
        missing = 'it did not answer';
        const chunks: Buffer[] = [];
        let head: ResponseHead;
        const upload = body && { stream: Readable.from(chunksOf(body, move), { objectMode: false }) };
        this.settings.upstream.send(
          { ...SENDER, ...this.signed(call, credentials), method: call.method, upload },
          {
            start: (given) => (flow = given),
            head: (given) => (head = given),
            chunk(bytes, offset) {
              move(bytes);
              chunks.push(bytes);
              // An answer that is cut short here fails the caller's own checks.
              if (offset + bytes.length > Math.max(limit, UPLOAD_CHUNK)) resolve({ head, body: Buffer.alloc(0) });
            },
            done: () => ((flow = NO_FLOW), resolve({ head, body: Buffer.concat(chunks) })),
            problem: reject,
          },
        );
      };
      this.credentials().then(send).catch(reject);
    }).finally(() => {
      clearTimeout(timer);
      this.running.delete(fail);
      flow.abort();
    });
  }

  /** A build of an untrusted change is given no secrets, and can still read a public bucket. */
  private async credentials(): Promise<Credentials | undefined> {
    if (this.isAnonymous) return undefined;
    try {
      return await this.settings.account.credentials();
    } catch (error) {
      if (!this.settings.isReadOnly) throw new Refusal(`no credentials were found: ${messageOf(error)}`);
      this.isAnonymous = true;
      return undefined;
    }
  }

  private signed(
    { method, name, query, headers: given, body }: Call,
    credentials: Credentials | undefined,
  ): { target: ReturnType<typeof parseTarget>; fields: Fields } {
    const search = Object.entries(query ?? {}).map(([key, value]) => `${key}=${encodeURIComponent(value)}`);
    const object = name === undefined ? '' : `/${this.prefix}${name}`;
    const target = parseTarget(this.base + object + (query ? `?${search.join('&')}` : ''));
    const content = body && { 'Content-Type': 'application/octet-stream', 'Content-Length': String(body.length) };
    const headers = { ...content, ...given };
    if (!credentials) return { target, fields: Fields.of(headers) };
    if (/[^ -~]/.test(credentials.accessKeyId + (credentials.sessionToken ?? '') + this.region))
      throw new Refusal('the key ID, session token or region has a character that cannot be sent');
    const request = { host: target.origin.authority, path: target.path, method, headers, body };
    const signed = sign({ ...request, service: 's3', region: this.region }, credentials);
    return { target, fields: Fields.of(signed.headers as Record<string, string>).without('host') };
  }

  private get base(): string {
    const { endpoint } = this.settings.account;
    // The text is not repeated, because it may hold a password.
    if (endpoint && !(/^https?:\/\/[^@?#]+$/i.test(endpoint) && URL.canParse(endpoint)))
      throw new Refusal('the endpoint has to be an http:// or https:// URL, without a login or a query');
    if (endpoint) return `${endpoint.replace(/\/+$/, '')}/${this.bucket}`;
    const host = `s3.${this.region}.amazonaws.com${this.region.startsWith('cn-') ? '.cn' : ''}`;
    // AWS's certificate covers no name with a dot.
    return this.bucket.includes('.') ? `https://${host}/${this.bucket}` : `https://${this.bucket}.${host}`;
  }
}

function* chunksOf(body: Buffer, sent: (bytes: Buffer) => void): Generator<Buffer> {
  for (let offset = 0; offset < body.length; offset += UPLOAD_CHUNK) {
    const bytes = body.subarray(offset, offset + UPLOAD_CHUNK);
    sent(bytes);
    yield bytes;
  }
}

/** The texts of the elements with this name. Those that are read here are names and tokens, without markup. */
export function textsIn(xml: string, element: string): string[] {
  return [...xml.matchAll(new RegExp(`<${element}>([^<]*)</`, 'g'))].map(([, text]) => text!.replaceAll('&amp;', '&'));
}
