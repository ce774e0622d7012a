import type { OriginRequest, Upstream } from '../../cache/contract';
import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import { formatHttpDate } from '../../http/date';
import { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import { parseRange } from '../../http/ranges';
import { parseTarget, withoutQuery } from '../../http/target';
import { ResponseHead } from '../../policy/caching/response';
import { fingerprint } from '../../policy/sharing/credentials';
import type { LfsObject } from './batch';

/** Only a whole object can be checked and stored. A client that resumes further on would wait too long for it. */
const LATEST_START_FOR_WHOLE = 8 * 1024 * 1024;
const OF_CONTENT = /^content-(?:type|length|range|encoding)$/;
const FOR_A_YEAR = 'max-age=31536000, immutable';

/** Where a batch answer said that an object is, and how to ask for it. */
export interface Source extends LfsObject {
  readonly href: string;
  /** The lines of the action's fields. */
  readonly header: readonly string[];
  /** Set if the storage gets the client's own login: the lines that it needs for that, beside the action's. */
  readonly login?: readonly string[];
}

/** The way upstream for objects. The cache sees one unchanging response, wherever and however the bytes are served. */
export class Storage implements Upstream {
  constructor(private readonly origins: Upstream) {}

  send(request: OriginRequest, sink: Sink): void {
    const source = request.fetcher!.data as Source;
    const header = new Fields(source.header).endToEnd().without('host', 'content-length', 'range');
    const fields = new Fields(source.login ?? [])
      .overlaidWith(request.fields)
      .overlaidWith(header)
      .filter((name) => !name.startsWith('if-') && (name !== 'range' || isWorthARange(request)))
      .with('Accept-Encoding', 'identity');
    // As git-lfs does.
    const redirectFields = header.without('authorization').names;
    const outgoing = { ...request, target: parseTarget(source.href), fields, redirectFields, fetcher: undefined };
    const describe = (head: ResponseHead): ResponseHead => described(head, source, request.target.origin.url);
    if (request.method === 'HEAD') this.probe(outgoing, source, describe, sink);
    else this.origins.send(outgoing, checkingSize(sink, source, describe));
  }

  /** Answers a HEAD. A URL is often signed for GET alone, so the second try is a GET of one byte. */
  private probe(
    request: OriginRequest,
    source: Source,
    describe: (head: ResponseHead) => ResponseHead,
    sink: Sink,
  ): void {
    const isLast = request.method === 'GET';
    let flow: Flow = NO_FLOW;
    let isAnswered = false;
    const head = (answer: ResponseHead): void => {
      isAnswered = true;
      // A short body is left to run out, which keeps the connection.
      if (isLast && (answer.contentLength ?? Infinity) > 1024) flow.abort();
      const isObject = isSuccess(answer) && answer.fullLength === source.size;
      if (!isObject && !isLast) {
        const fields = request.fields.with('Range', 'bytes=0-0');
        return this.probe({ ...request, method: 'GET', fields }, source, describe, sink);
      }
      if (!isObject && isSuccess(answer))
        return sink.problem(new Problem('http_protocol_error', 'The storage does not state the size of the object.'));
      const whole = answer.fields.without('content-range').with('Content-Length', String(source.size));
      sink.head(describe(isObject ? new ResponseHead(200, 'OK', whole, answer.receivedAt, answer.provenance) : answer));
      sink.done();
    };
    this.origins.send(request, {
      start: (own) => sink.start((flow = own)),
      head,
      chunk() {},
      done() {},
      problem: (error) => isAnswered || sink.problem(error),
    });
  }
}

/** Whether a stored object was fetched with a client's own login. */
export function tookLogin({ provenance }: ResponseHead): boolean {
  return provenance.source?.url?.endsWith('/') === false;
}

function isWorthARange({ method, fields, ruling }: OriginRequest): boolean {
  const [range] = parseRange(fields.get('range')) ?? [];
  if (method === 'HEAD' || !range) return false;
  return ruling.bypass !== undefined || 'suffix' in range || range.first > LATEST_START_FOR_WHOLE;
}

function isSuccess({ status }: ResponseHead): boolean {
  return status === 200 || status === 206;
}

function checkingSize(sink: Sink, { size }: Source, describe: (head: ResponseHead) => ResponseHead): Sink {
  let isWhole = false;
  let received = 0;
  return {
    start: (flow) => sink.start(flow),
    head(head) {
      isWhole = head.status === 200;
      sink.head(describe(head));
    },
    chunk(bytes, offset) {
      received += bytes.length;
      sink.chunk(bytes, offset);
    },
    done: (trailers, doubt) => sink.done(trailers, isWhole && received !== size ? 'it has another size' : doubt),
    problem: (error) => sink.problem(error),
  };
}

/**
 * Nothing but the object is stored, and none of its fields that could be one user's. `private` does not hold: the
 * digest fixes the bytes, and the origin is asked about each client.
 */
function described(head: ResponseHead, source: Source, lfsOrigin: string): ResponseHead {
  const { oid, size, href, login } = source;
  const { origin } = parseTarget(href);
  const { address, doubt, source: end } = head.provenance;
  // Evidence has to come from the same `url`. A server could point a client's own login at a file that is not the
  // server's to give, and then vouch for it from elsewhere.
  const url = `${lfsOrigin}/${login ? fingerprint(withoutQuery(href)) : ''}`;
  const provenance = {
    address,
    doubt,
    redirect: origin.url,
    source: { origin: end?.origin ?? origin.url, address: end ? end.address : address, url },
  };
  const isObject = isSuccess(head) && (head.fullLength ?? size) === size;
  let fields = isObject
    ? head.fields.filter((name) => OF_CONTENT.test(name)).plus('Date', formatHttpDate(head.receivedAt))
    : head.fields.without('set-cookie', 'set-cookie2', 'etag');
  if (isObject && head.fullLength === size) fields = fields.plus('ETag', `"${oid}"`);
  fields = fields.with('Cache-Control', isObject && !head.control.noStore ? FOR_A_YEAR : 'no-store');
  return new ResponseHead(head.status, head.statusText, fields, head.receivedAt, provenance);
}
