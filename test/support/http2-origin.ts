import http2 from 'node:http2';
import tls from 'node:tls';
import { originCertificate } from './certificates';
import { listening } from './origin';
import { scene } from './scene';

export const FRAME = { DATA: 0, HEADERS: 1, RST_STREAM: 3, SETTINGS: 4, PUSH_PROMISE: 5, GOAWAY: 7, CONTINUATION: 9 };
export const [END_STREAM, END_HEADERS] = [1, 4];

async function sceneAround(config, start) {
  const { caFile, tls: identity } = await originCertificate();
  const origin = { requests: [], connections: 0 };
  const server = start(origin, identity).on('connection', () => origin.connections++);
  const bound = await listening(server);
  Object.assign(origin, bound, { server, url: `https://${bound.authority}` });
  return scene({ ...config, upstream: { ca: caFile, ...config.upstream } }, { origin });
}

/** A scene whose origin speaks both versions. `handler` is as for node:http. */
export function http2Scene(handler, config = {}, options = {}) {
  return sceneAround(config, (origin, identity) =>
    http2.createSecureServer({ allowHTTP1: true, ...identity, ...options }, (request, response) => {
      origin.requests.push(request);
      response.sendDate = false;
      handler(request, response, origin);
    }),
  );
}

/**
 * A scene whose origin speaks in frames: `respond(stream, number)` is called for each request head.
 * A request in HTTP/1.1 is answered with the text "http1".
 */
export function frameScene(respond, config = {}, greeting = frame(FRAME.SETTINGS, 0, 0)) {
  return sceneAround(config, (origin, identity) =>
    tls.createServer({ ...identity, ALPNProtocols: ['h2', 'http/1.1'] }, (socket) => {
      socket.on('error', () => {});
      if (socket.alpnProtocol !== 'h2') {
        const answer = 'HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhttp1';
        return socket.on('data', (bytes) => bytes.includes(' HTTP/1.1\r\n') && socket.write(answer));
      }
      let pending = Buffer.alloc(0);
      let offset = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'.length;
      socket.write(greeting);
      socket.on('data', (bytes) => {
        pending = Buffer.concat([pending, bytes]);
        while (pending.length >= offset + 9 && pending.length >= offset + 9 + pending.readUIntBE(offset, 3)) {
          const [type, flags, id] = [pending[offset + 3], pending[offset + 4], pending.readUInt32BE(offset + 5)];
          offset += 9 + pending.readUIntBE(offset, 3);
          if (type === FRAME.SETTINGS && flags === 0) socket.write(frame(FRAME.SETTINGS, 1, 0));
          if (type === FRAME.HEADERS) respond(rawStream(socket, id), origin.requests.push(id));
        }
      });
    }),
  );
}

function rawStream(socket, id) {
  const stream = {
    socket,
    id,
    send: (type, flags, payload, to = id) => (socket.write(frame(type, flags, to, payload)), stream),
    fields: (lines, flags = 0) => stream.send(FRAME.HEADERS, END_HEADERS | flags, fieldBlock(lines)),
    head: (status, lines = [], flags = 0) => stream.fields([':status', String(status), ...lines], flags),
    data: (text, flags = 0) => stream.send(FRAME.DATA, flags, Buffer.from(text)),
    end: (text) => stream.data(text, END_STREAM),
    reset: (code) => stream.send(FRAME.RST_STREAM, 0, words(code)),
    goaway: (lastId, code) => stream.send(FRAME.GOAWAY, 0, words(lastId, code), 0),
  };
  return stream;
}

/** Uncompressed, for names and values under 127 bytes. */
export function fieldBlock(lines) {
  const pieces = lines.map((text, index) => (index % 2 ? '' : '\0') + String.fromCharCode(text.length) + text);
  return Buffer.from(pieces.join(''), 'latin1');
}

export function frame(type, flags, id, payload = Buffer.alloc(0)) {
  return Buffer.concat([words(payload.length).subarray(1), Buffer.from([type, flags]), words(id), payload]);
}

function words(...numbers) {
  return Buffer.from(Uint32Array.from(numbers).buffer).swap32();
}
