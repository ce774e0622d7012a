import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { credentials, makeGenericClientConstructor, Metadata, Server, ServerCredentials, status } from '@grpc/grpc-js';
import { originCertificate } from '../../support/certificates';
import { afterTest } from '../../support/cleanup';
import { gate } from '../../support/eventually';
import { MiB } from '../../support/origin';
import { scene } from '../../support/scene';

const method = (path, streams) => ({
  path,
  requestStream: streams,
  responseStream: streams,
  requestSerialize: (text) => Buffer.from(text),
  responseSerialize: (text) => Buffer.from(text),
  requestDeserialize: String,
  responseDeserialize: String,
});
const SERVICE = { ask: method('/test.Echo/Ask', false), chat: method('/test.Echo/Chat', true) };

/** The client trusts only the proxy's root, so no call can succeed in a blind tunnel. */
async function grpcScene(handlers, config = {}) {
  const { caFile, tls } = await originCertificate('localhost');
  const server = new Server();
  server.addService(SERVICE, handlers);
  const identity = { private_key: Buffer.from(tls.key), cert_chain: Buffer.from(tls.cert) };
  const port = await promisify(server.bindAsync.bind(server))(
    '127.0.0.1:0',
    ServerCredentials.createSsl(null, [identity]),
  );
  afterTest(() => server.forceShutdown());
  const { proxy } = await scene({ ...config, https: { intercept: ['localhost'] }, upstream: { ca: caFile } });
  const Client = makeGenericClientConstructor(SERVICE, 'Echo');
  const client = new Client(new URL(proxy.url).host, credentials.createSsl(readFileSync(proxy.caFile)), {
    'grpc.enable_http_proxy': 0,
    'grpc.http_connect_target': `dns:localhost:${port}`,
  });
  afterTest(() => client.close());
  return { client, ask: promisify(client.ask.bind(client)) };
}

function metadata(key, value) {
  const result = new Metadata();
  result.set(key, value);
  return result;
}

test('a unary call, and one that fails with only trailers', async () => {
  const { ask } = await grpcScene({
    ask: ({ request }, answer) =>
      request === 'missing' ? answer({ code: status.NOT_FOUND, details: 'né' }) : answer(null, request.toUpperCase()),
  });
  expect(await ask('a'.repeat(3 * MiB))).toBe('A'.repeat(3 * MiB));
  await expect(ask('missing')).rejects.toMatchObject({ code: status.NOT_FOUND, details: 'né' });
});

test('a call streams both ways, through long silences, and ends with an error in its trailers', async () => {
  const chat = (call) => {
    call.on('data', (text) => call.write(`re: ${text}`));
    call.on('end', async () => {
      await delay(700);
      call.emit('error', {
        code: status.ABORTED,
        details: 'enough',
        metadata: metadata('why-bin', Buffer.from([0, 255])),
      });
    });
  };
  const { client } = await grpcScene({ chat }, { timeouts: { origin: '200ms', client: '200ms' } });
  const call = client.chat();
  for (const text of ['one', 'two']) {
    call.write(text);
    expect(await once(call, 'data')).toEqual([`re: ${text}`]);
    await delay(300);
  }
  const [error] = await once(call.end(), 'error');
  expect([error.code, error.details, error.metadata.get('why-bin')]).toEqual([
    status.ABORTED,
    'enough',
    [Buffer.from([0, 255])],
  ]);
});

test('the server can end a call while the client is still sending', async () => {
  const { client } = await grpcScene({ chat: (call) => call.once('data', () => call.end()) });
  const call = client.chat().resume();
  call.write('one');
  expect(await once(call, 'status')).toMatchObject([{ code: status.OK }]);
});

test('a cancellation and a deadline reach the server', async () => {
  const [cancelled, expired] = [gate(), gate()];
  const { client, ask } = await grpcScene({
    chat: (call) => call.on('cancelled', cancelled.open).write('hello'),
    ask: (call) => call.on('cancelled', () => expired.open(call.getDeadline())),
  });
  const call = client.chat().on('error', () => {});
  await once(call, 'data');
  call.cancel();
  await cancelled.opened;

  const deadline = Date.now() + 500;
  await expect(ask('a', { deadline })).rejects.toMatchObject({ code: status.DEADLINE_EXCEEDED });
  expect(Math.abs((await expired.opened) - deadline)).toBeLessThan(1000);
});
