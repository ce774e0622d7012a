import fc from 'fast-check';
import { createServer, METHODS, request as nodeRequest } from 'node:http';
import { Duplex } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import { Fields } from '../../http/fields';
import { chunkStart, CRLF, lastChunk, requestHead, responseStart } from '../../http/http1/encoder';
import { decodeRequests, decodeResponse } from './codec';

const pick = (text) => fc.constantFrom(...text.split('|'));
const mostly = (usual, odd) => fc.oneof({ weight: 5, arbitrary: usual }, odd);
const BYTES = fc.string({ unit: fc.nat(255).map((code) => String.fromCharCode(code)), maxLength: 20 });
const ODD = fc.oneof(pick('\r|\n|\r\n|\r\n |\r\n\r\n| |\t|:|;|,|"|\\|\0|\x01|\x0b|\x7f|\xa0|\xff|0|1|f|+|-|x'), BYTES);
const FIELD = mostly(
  pick('Host: x|X-Odd:\t caf\xe9 |X-Empty:|Connection: keep-alive|Location: /a|ETag: "a"|Trailer: X-Odd|X: \x01'),
  pick(
    'Connection: close|Connection: content-length|Location: /b|X : 1| folded|no colon|Content-Length: 0|' +
      'Content-Length: 2|Content-Length: 2, 2|Content-Length: +2|Content-Length : 2|Content-Length:|' +
      'Transfer-Encoding: chunked|transfer-encoding: Chunked |Transfer-Encoding: identity|Transfer-Encoding:|' +
      'Transfer-Encoding: gzip, chunked|Transfer-Encoding: ,chunked',
  ),
);
const SECTION = fc.array(FIELD, { maxLength: 4 }).map((lines) => lines.map((line) => line + CRLF).join(''));
const CONTENT = fc.oneof(BYTES, pick('ok|0\r\n\r\n|GET / HTTP/1.1\r\n\r\n|HTTP/1.1 200 OK\r\n\r\n'));
const CHUNK = fc
  .tuple(CONTENT, mostly(pick(''), pick('  |;a|;a=b|;a="b\\"c"| ;a')))
  .map(([bytes, extension]) => bytes && `${bytes.length.toString(16)}${extension}\r\n${bytes}\r\n`);
const REST = fc.oneof(
  pick(CRLF),
  CONTENT.map((bytes) => `Content-Length: ${bytes.length}\r\n\r\n${bytes}`),
  fc
    .tuple(fc.array(CHUNK, { maxLength: 3 }), mostly(pick(''), SECTION))
    .map(([chunks, trailers]) => `Transfer-Encoding: chunked\r\n\r\n${chunks.join('')}0\r\n${trailers}\r\n`),
);

/** Mostly valid text, with a few bytes inserted, replaced or removed, or with other line endings. */
function damaged(whole) {
  const edit = fc.record({ at: fc.noBias(fc.nat()), removed: fc.nat(2), inserted: fc.option(ODD, { nil: '' }) });
  const apply = (text, { at, removed, inserted }) =>
    text.slice(0, at % (text.length + 1)) + inserted + text.slice((at % (text.length + 1)) + removed);
  return fc
    .tuple(whole, fc.oneof(fc.constant([]), fc.array(edit, { maxLength: 4 })), mostly(pick(CRLF), pick(`${CRLF}|\n`)))
    .map(([text, edits, lineEnd]) => edits.reduce(apply, text).replaceAll(CRLF, lineEnd));
}

const joined = (...parts) => fc.tuple(...parts).map((texts) => texts.join(''));
const REQUEST = joined(
  pick('GET |GET |HEAD |POST |PUT |LIST |\r\nGET '),
  pick("/|/a?b=c|/{x}'|/caf\xc3\xa9|http://u:p@a.test/"),
  mostly(pick(' HTTP/1.1\r\n'), pick(' HTTP/1.0\r\n')),
  SECTION,
  REST,
);
// Repeats reach the decoder's memory of the last fields.
const REQUESTS = damaged(
  fc
    .array(fc.tuple(REQUEST, fc.integer({ min: 1, max: 2 })), { minLength: 1, maxLength: 2 })
    .map((requests) => requests.map(([text, count]) => text.repeat(count)).join('')),
);
const RESPONSE = damaged(
  joined(
    mostly(
      pick(''),
      pick('\r\n|ok|HTTP/1.1 100 Continue\r\n\r\n|HTTP/1.1 103\r\nLink: <a>\r\nContent-Length: 0\r\n\r\n'),
    ),
    mostly(pick('HTTP/1.1'), pick('HTTP/1.0|HTTP/1.0|http/2|ICY')),
    mostly(pick(' 200 OK\r\n'), pick(' 200\r\n| 204 N\r\n| 205 R\r\n| 304 \xe9\r\n| 404 N\r\n| 999\r\n|\r\n')),
    SECTION,
    REST,
    mostly(pick(''), CONTENT),
  ),
);
const METHOD = mostly(pick('GET'), pick('HEAD'));
const SIZES = fc.array(fc.integer({ min: 1, max: 60 }), { minLength: 1, maxLength: 5 });
const LIMIT = mostly(fc.constant(65536), fc.integer({ min: 1, max: 150 }));

/** FUZZ_SECONDS makes the five properties share that much time, in place of a number of runs. */
const SECONDS = Number(process.env.FUZZ_SECONDS ?? 0);

/** `check` returns true if the input was one that it could say something about. */
function fuzz(name, inputs, check) {
  const numRuns = SECONDS ? Number.MAX_SAFE_INTEGER : 5 * fc.readConfigureGlobal().numRuns;
  const run = async () => {
    const counts = { runs: 0, telling: 0 };
    const property = fc.asyncProperty(...inputs, async (...values) => {
      if (++counts.runs % 1000 === 0) await turn();
      if (await check(...values)) counts.telling++;
    });
    await fc.assert(property, { numRuns, ...(SECONDS && { interruptAfterTimeLimit: (1000 * SECONDS) / 5 }) });
    expect(counts.telling).toBeGreaterThan(counts.runs / 10);
    if (SECONDS) process.stderr.write(`${name}: ${JSON.stringify(counts)}\n`);
  };
  test(name, run, 1000 * SECONDS + 1_800_000);
}

const quietSocket = () => new Duplex({ read() {}, write: (_, __, done) => done() });
const server = createServer({ requireHostHeader: false, insecureHTTPParser: false });

function collect(message) {
  const seen = { lines: message.rawHeaders, body: '', isWhole: false };
  message.on('data', (bytes) => (seen.body += bytes.toString('latin1'))).on('error', () => {});
  message.on('end', () => Object.assign(seen, { isWhole: true, trailers: message.rawTrailers }));
  return seen;
}

async function nodeReadsRequests(text) {
  const requests = [];
  const socket = quietSocket();
  server.removeAllListeners('request').removeAllListeners('clientError');
  server.on('clientError', () => {});
  server.on('request', (message) =>
    requests.push(Object.assign(collect(message), { method: message.method, target: message.url })),
  );
  server.emit('connection', socket);
  socket.push(text, 'latin1');
  await turn();
  socket.destroy();
  return requests;
}

async function nodeReadsResponse(text, method) {
  const seen = { interims: [] };
  const socket = quietSocket();
  nodeRequest({ method, createConnection: () => socket, insecureHTTPParser: false })
    .on('information', ({ statusCode }) => seen.interims.push(statusCode))
    .on('response', (message) => (seen.response = Object.assign(collect(message), { status: message.statusCode })))
    .on('error', (error) => (seen.error = error.message))
    .end();
  await turn();
  socket.push(text, 'latin1');
  await turn();
  socket.destroy();
  return seen;
}

const sizeOf = (lines = []) => lines.join('').length;
const chunked = (body, trailers) =>
  (body && chunkStart(body.length) + body + CRLF) + lastChunk(trailers && new Fields(trailers));
const withCoding = ({ lines }, isChunked) => (isChunked ? [...lines, 'Transfer-Encoding', 'chunked'] : lines);

fuzz('requests read the same in any split, within the limit', [REQUESTS, SIZES, LIMIT], (text, sizes, limit) => {
  const whole = decodeRequests(text, { limit });
  expect(decodeRequests(text, { limit, sizes })).toEqual(whole);
  for (const { fields, trailers } of whole.requests)
    expect(Math.max(sizeOf(fields.lines), sizeOf(trailers))).toBeLessThan(limit);
  return whole.requests.length > 0;
});

fuzz(
  'a response reads the same in any split, within the limit',
  [RESPONSE, METHOD, SIZES, LIMIT],
  (text, method, sizes, limit) => {
    const whole = decodeResponse(text, { method, limit });
    const split = decodeResponse(text, { method, limit, sizes });
    // Bytes after the end count against reuse once they have come.
    expect({ ...split, isReusable: whole.rest ? false : split.isReusable }).toEqual(whole);
    expect(Math.max(sizeOf(whole.head?.fields.lines), sizeOf(whole.trailers))).toBeLessThan(limit);
    if (whole.doubt) expect(whole.isReusable).toBe(false);
    return !whole.failure;
  },
);

fuzz('where Node accepts a request, the decoder frames it alike or refuses it', [REQUESTS], async (text) => {
  const { requests, failure } = decodeRequests(text);
  const accepted = (await nodeReadsRequests(text)).filter(({ isWhole }) => isWhole);
  const ours = requests.filter(({ isWhole }) => isWhole);
  const outline = (list) =>
    list.slice(0, failure ? Math.min(ours.length, accepted.length) : accepted.length).map((r) => [r.method, r.body]);
  expect(outline(ours)).toEqual(outline(accepted));
  return outline(ours).length > 0;
});

fuzz('Node reads the requests that are passed on as the same', [REQUESTS], async (text) => {
  const requests = decodeRequests(text).requests.filter(({ isWhole }) => isWhole);
  let written = '';
  const expected = requests.map(({ framing, body, trailers = [], ...request }) => {
    // Node knows a fixed list of methods, and an origin is sent a path.
    const method = METHODS.includes(request.method) ? request.method : 'POST';
    const target = `/${request.target}`;
    const fields = request.fields.endToEnd();
    const isChunked = framing === 'chunked';
    written += requestHead(method, target, fields, isChunked) + (isChunked ? chunked(body, trailers) : body);
    return { method, target, lines: withCoding(fields, isChunked), body, trailers, isWhole: true };
  });
  expect(await nodeReadsRequests(written)).toEqual(expected);
  return requests.length > 0;
});

fuzz('Node reads a response that is passed on as the same', [RESPONSE, METHOD], async (text, method) => {
  const { interims, head, body, trailers = [], failure } = decodeResponse(text, { method });
  if (failure || head.status === 101) return false;
  const start = ({ status, statusText, fields }, isChunked) =>
    responseStart(status, statusText, fields.endToEnd(), isChunked) + CRLF;
  const hasBody = method !== 'HEAD' && head.status !== 204 && head.status !== 304;
  const isChunked = hasBody && !head.fields.has('content-length');
  const written =
    interims.map((interim) => start(interim, false)).join('') +
    start(head, isChunked) +
    (isChunked ? chunked(body, trailers) : body);
  expect(await nodeReadsResponse(written, method)).toEqual({
    interims: interims.map(({ status }) => status),
    response: {
      status: head.status,
      lines: withCoding(head.fields.endToEnd(), isChunked),
      body,
      trailers,
      isWhole: true,
    },
  });
  return true;
});
