import { BodyDecoder } from '../../http/http1/body-decoder';
import { RequestDecoder } from '../../http/http1/request-decoder';
import { ResponseDecoder } from '../../http/http1/response-decoder';
import { ParseFailure } from '../../http/parse-failure';

/** Hands out `text` in pieces of the given sizes, in turn, through one buffer that is spoiled after each. */
function* pieces(text, sizes) {
  const buffer = Buffer.alloc(text.length + 8, '\n');
  for (let at = 0, turn = 0; at < text.length; turn++) {
    const end = 3 + buffer.write(text.slice(at, (at += sizes[turn % sizes.length])), 3, 'latin1');
    yield [buffer, 3, end, at - sizes[turn % sizes.length] - 3];
    buffer.fill('\n', 3, end);
  }
}

/** What the decoder makes of `text` and a close after it. */
export function decodeResponse(text, { method = 'GET', sizes = [text.length], limit = 65536 } = {}) {
  const seen = { interims: [], head: undefined, body: '' };
  const decoder = new ResponseDecoder(method, limit, {
    interim: (head) => seen.interims.push(head),
    head: (head) => (seen.head = head),
    data: (bytes, start, end) => (seen.body += bytes.toString('latin1', start, end)),
  });
  let progress = 'more';
  let rest = '';
  for (const [bytes, start, end, base] of pieces(text, sizes)) {
    progress = decoder.read(bytes, start, end);
    if (progress === 'done') rest = text.slice(base + decoder.offset);
    if (progress !== 'more') break;
  }
  if (progress === 'more') progress = decoder.close();
  if (progress instanceof ParseFailure) return { ...seen, failure: progress };
  return { ...seen, rest, trailers: decoder.trailers?.lines, doubt: decoder.doubt, isReusable: decoder.isReusable };
}

/** The requests in `text`, up to the first failure. */
export function decodeRequests(text, { sizes = [text.length], limit = 65536 } = {}) {
  const requests = [];
  const decoder = new RequestDecoder();
  const receiver = { data: (bytes, start, end) => (requests.at(-1).body += bytes.toString('latin1', start, end)) };
  let body;
  for (const [bytes, start, end] of pieces(text, sizes)) {
    for (let offset = start; offset < end;) {
      if (!body) {
        const head = decoder.read(bytes, offset, end, limit);
        if (head instanceof ParseFailure) return { requests, failure: head };
        if (!head) break;
        offset = decoder.offset;
        requests.push({ method: head.method, target: head.target, ...head.section, body: '', isWhole: false });
        body = new BodyDecoder(head.section.framing, 'request', limit, receiver);
      }
      const progress = body.read(bytes, offset, end);
      if (progress instanceof ParseFailure) return { requests, failure: progress };
      offset = body.offset;
      if (progress === 'more') break;
      Object.assign(requests.at(-1), { isWhole: true, trailers: body.trailers?.lines });
      body = undefined;
    }
  }
  return { requests };
}
