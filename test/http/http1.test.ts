import { decodeRequests, decodeResponse } from './codec';

const OK = 'HTTP/1.1 200 OK\r\n';
const TWO = 'Content-Length: 2\r\n\r\nok';
const CHUNKED = 'Transfer-Encoding: chunked\r\n\r\n';
const CHUNKS = '2\r\nok\r\n0\r\n\r\n';

describe('a response', () => {
  test.each([
    ['LF alone', 'HTTP/1.1 200 OK\nX: 1\nContent-Length: 2\n\nok', 'X: 1'],
    ['empty lines first', `\r\n\n\r\n${OK}${TWO}`],
    ['no reason', `HTTP/1.1 200\r\n${TWO}`],
    ['lower case and spaces in its status line', `http/1.1   200OK\r\n${TWO}`],
    ['a later version', `HTTP/2 200\r\n${TWO}`],
    ['HTTP/1.0 and keep-alive', `HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\n${TWO}`, 'Connection: Keep-Alive'],
    ['a space before a colon', `${OK}X-Frame : deny\r\n${TWO}`, 'X-Frame: deny'],
    ['a folded field', `${OK}X:\r\n a \r\n \r\n\tb\r\n${TWO}`, 'X: a b'],
    ['a space before its first field', `${OK} X: 1\r\n${TWO}`, 'X: 1'],
    ['control bytes', `${OK}X: a\x01b\x7f\r\n${TWO}`, 'X: a b'],
    ['lines that are no field', `${OK}nothing\r\n more\r\n: x\r\nA b: c\r\n\xe9: d\r\n${OK}${TWO}`],
    ['one length twice', `${OK}Content-Length: 02\r\n${TWO}`],
    ['a list of one length', `${OK}Content-Length: 2, 2\r\n\r\nok`],
    ['one Location twice', `${OK}Location: /a\r\nlocation: /a\r\n${TWO}`, 'Location: /a'],
    ['one cookie twice', `${OK}Set-Cookie: a\r\nSet-Cookie: a\r\n${TWO}`, 'Set-Cookie: a\r\nSet-Cookie: a'],
    ['interim responses', `HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 199\n\n${OK}${TWO}`],
  ])('with %s is repaired, and trusted', (_, text, field = '') => {
    const { head, ...rest } = decodeResponse(text);
    expect(rest).toMatchObject({ body: 'ok', doubt: undefined, isReusable: true });
    expect([head.status, String(head.fields)]).toEqual([200, `${field ? `${field}\r\n` : ''}Content-Length: 2\r\n`]);
  });

  test.each([
    ['padded sizes and extensions', `${OK}${CHUNKED}01  \r\no\r\n1 ;a="b\r\nk\r\n0\t\r\n\r\n`, true],
    ['an unknown coding', `${OK}Transfer-Encoding: identity\r\n\r\nok`, false],
    ['Connection: close', `${OK}Connection: x, Close\r\n${TWO}`, false],
    ['HTTP/1.0', `HTTP/1.0 200 OK\r\n${TWO}`, false],
    ["Shoutcast's status line", 'ICY 200 OK\r\n\r\nok', false],
    ['bytes after its end', `${OK}${TWO}\r\n`, false],
  ])('with %s is whole', (_, text, isReusable) => {
    expect(decodeResponse(text)).toMatchObject({ body: 'ok', doubt: undefined, isReusable });
  });

  test.each([
    [`\xef\xbb\xbf${OK}${TWO}`, 'before its status line'],
    [`HTTP/1.1 OK\r\n${TWO}`, 'no status'],
    [`${OK}X: a\rContent-Length: 1\r\n${TWO}`, 'stray CR'],
    [`${OK}X: a\0b\r\n${TWO}`, 'NUL'],
    [`${OK}Content-Length : 2\r\n\r\nok`, 'had to be repaired'],
    [`${OK}Content-Length:\r\n 2\r\n\r\nok`, 'had to be repaired'],
    [`${OK}X: a\r\n Transfer-Encoding: chunked\r\n${TWO}`, 'had to be repaired'],
    [`${OK}Content-Length: +2\r\n\r\nok`, 'not a plain number'],
    [`${OK}Content-Length: -1\r\n\r\nok`, 'not a plain number'],
    [`${OK}Content-Length: 1\r\nContent-Length: 9\r\n${CHUNKED}${CHUNKS}`, 'both'],
    [`${OK}Transfer-Encoding: identity\r\n${TWO}`, 'both'],
    [`${OK}Transfer-Encoding: chunked\r\n${CHUNKED}${CHUNKS}`, 'not plain'],
    [`HTTP/1.0 200 OK\r\n${CHUNKED}${CHUNKS}`, 'HTTP/1.0'],
    [`HTTP/1.0 200 OK\r\n${CHUNKED}ok`, 'HTTP/1.0'],
    [`${OK}${CHUNKED}2\nok\n0\n\n`, 'LF alone'],
    [`${OK}${CHUNKED}2\r\nok\r\n0\r\n`, 'after its last chunk'],
  ])('%j is taken, in doubt', (text, why) => {
    const { head, ...rest } = decodeResponse(text);
    expect(rest).toMatchObject({ body: 'ok', doubt: expect.stringContaining(why), isReusable: false });
    expect(['2', undefined]).toContain(head.fields.get('content-length'));
  });

  test.each([
    ['GET', `HTTP/1.1 204 None\r\n${TWO}`, undefined, false],
    ['GET', `HTTP/1.1 204 None\r\n${CHUNKED}`, undefined, false],
    ['GET', 'HTTP/1.1 204 None\r\nContent-Length: 0\r\n\r\n', undefined, true],
    ['GET', 'HTTP/1.1 205 Reset\r\n\r\nok', undefined, false],
    ['GET', 'HTTP/1.1 304 Same\r\nContent-Length: 2\r\n\r\n', '2', false],
    ['GET', 'HTTP/1.1 302 Found\r\nLocation: /a\r\n', undefined, false],
    ['GET', 'HTTP/1.1 101 Go\r\nUpgrade: x\r\n\r\nok', undefined, false],
    ['HEAD', `${OK}Content-Length: 2\r\n\r\n`, '2', true],
    ['HEAD', `${OK}${TWO}`, '2', false],
    ['HEAD', `${OK}Content-Length: 1\r\n${CHUNKED}`, undefined, true],
    ['CONNECT', `${OK}\r\nok`, undefined, false],
  ])('to %s of %j has no body', (method, text, length, isReusable) => {
    const { head, ...rest } = decodeResponse(text, { method });
    expect(rest).toMatchObject({ body: '', rest: text.endsWith('ok') ? 'ok' : '', isReusable });
    expect(head.fields.get('content-length')).toBe(length);
  });

  test('keeps the trailers that may be passed on', () => {
    const text = `${OK}${CHUNKED}0\r\nX-Sum : 7\r\nContent-Length: 1\r\nConnection: close\r\n\r\n`;
    expect(decodeResponse(text).trailers).toEqual(['X-Sum', '7']);
  });

  test.each([
    ['', 'before it began'],
    ['<html>hello</html>', 'status line'],
    ['SSH-2.0-x\r\n', 'status line'],
    ['HTTP/1.1 99 Low\r\n\r\n', 'status 99'],
    ['HTTP/1.1 2000 High\r\n\r\n', 'status 2000'],
    [`${OK}X: 1\r\n`, 'end of its head'],
    [`${OK}X: ${'x'.repeat(65536)}`, 'limits.headSize'],
    [`${OK}Content-Length: 3\r\n${TWO}`, 'Content-Length values differ'],
    [`${OK}Location: /a\r\nLocation: /b\r\n${TWO}`, 'Location fields differ'],
    [`${OK}Content-Disposition: a\r\nContent-Disposition: b\r\n${TWO}`, 'Content-Disposition fields differ'],
    [`${OK}Transfer-Encoding: gzip, chunked\r\n\r\n${CHUNKS}`, '"gzip"'],
    [`${OK}Content-Length: 5\r\n\r\nok`, '3 bytes short'],
    [`${OK}${CHUNKED}2\r\nok\r\n0`, 'before its last chunk'],
    [`${OK}${CHUNKED}1\r\nok\r\n`, 'longer than its size'],
    ...['2x', '0x2', '-2', '', 'f'.repeat(14)].map((size) => [`${OK}${CHUNKED}${size}\r\nok`, 'size of a chunk']),
  ])('fails by name (%#)', (text, why) => {
    expect(decodeResponse(text).failure.reason).toContain(why);
  });
});

describe('a request', () => {
  const POST = 'POST / HTTP/1.1\r\n';

  test.each([
    ['\r\n\r\nlist-2  /  HTTP/1.2\r\n\r\n', { method: 'list-2', version: '1.1', keepsAlive: true }],
    ['GET /caf\xc3\xa9\x01?\xff%zz HTTP/1.1\r\n\r\n', { target: '/caf%C3%A9%01?%FF%zz' }],
    ['GET / HTTP/1.1\nX: a\x01b\n\n', { fields: { lines: ['X', 'a b'] } }],
    ['GET / HTTP/1.1\r\nProxy-Connection: Close\r\n\r\n', { keepsAlive: false }],
    [`${POST}${CHUNKED}2 ;a="\\""\r\nok\r\n0\r\nX: 1\r\nHost: y\r\n\r\n`, { body: 'ok', trailers: ['X', '1'] }],
  ])('%j is taken', (text, expected) => {
    expect(decodeRequests(text)).toMatchObject({ requests: [{ ...expected, isWhole: true }] });
  });

  test.each([
    ['\x16\x03\x01', 400, 'TLS'],
    ['\x05\x01\x00', 400, 'method'],
    ['GET /a b HTTP/1.1\r\n', 400, 'without spaces'],
    ['PRI * HTTP/2.0\r\n', 505, 'only HTTP/1.0 and 1.1'],
    [`${POST}X: 1\r\n\n`, 400, 'stray'],
    [`${POST}X: \0\r\n\r\n`, 400, 'control byte'],
    [`${POST}Content-Length: \x0b2\r\n\r\nok`, 400, 'control byte'],
    [`${POST}Content-Length: +2\r\n\r\nok`, 400, 'Content-Length'],
    [`${POST}Content-Length: 2\r\n${TWO}`, 400, 'Content-Length'],
    [`${POST}Transfer-Encoding: gzip, chunked\r\n\r\n`, 501, 'coding'],
    [`${POST}Transfer-Encoding: chunked\r\n${CHUNKED}`, 400, 'coding'],
    [`POST / HTTP/1.0\r\n${CHUNKED}`, 400, 'HTTP/1.0'],
    [`${POST}${CHUNKED}2\nok`, 400, 'LF alone'],
    [`${POST}${CHUNKED}2;a="\r\nok`, 400, 'size of a chunk'],
    [`${POST}${CHUNKED}0\r\n\n`, 400, 'stray'],
    ['\r\n'.repeat(200), 431, 'limits.headSize'],
  ])('is refused by name (%#)', (text, status, why) => {
    const { failure } = decodeRequests(text, { limit: 256 });
    expect(failure).toMatchObject({ status, reason: expect.stringContaining(why) });
  });

  test('shares the parsed fields of the one before it only if they are the same', () => {
    const texts = ['a', 'a', 'a\r\nY: 1', 'b'].map((value, path) => `GET /${path} HTTP/1.1\r\nX: ${value}\r\n\r\n`);
    const { requests } = decodeRequests(texts.join(''));
    expect(requests[1].fields).toBe(requests[0].fields);
    expect(requests.map(({ target, fields }) => target + fields.lines.join(''))).toEqual([
      '/0Xa',
      '/1Xa',
      '/2XaY1',
      '/3Xb',
    ]);
  });
});
