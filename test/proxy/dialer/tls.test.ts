import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { Problem } from '../../../http/problem';
import { parseOrigin } from '../../../http/target';
import { Dialer } from '../../../proxy/upstream/dialer/dialer';
import { TlsClient } from '../../../proxy/upstream/dialer/tls-client';
import { Route } from '../../../proxy/upstream/dialer/route';
import { certify, pkcs7 } from '../../support/chain';
import { afterTest, temporaryDirectory } from '../../support/cleanup';
import { fakeNetwork } from '../../support/network';
import { startOrigin } from '../../support/origin';
import { scene, settingsFor } from '../../support/scene';

const NAMES = { 'site.test': '127.0.0.1', 'other.test': '127.0.0.1', 'ca.test': '127.0.0.2' };
const ANYWHERE = { id: 'a', refusal: () => undefined };

async function dialerTrusting(root, upstream = {}) {
  const settings = settingsFor(temporaryDirectory(), { upstream });
  const config = { settings };
  const trust = async ({ cert }) =>
    (config.route = await Route.load(settings.upstream, { roots: [cert], parents: [], noProxy: [] }));
  await trust(root);
  const network = fakeNetwork(NAMES);
  const dialer = new Dialer(network, () => config);
  afterTest(() => dialer.close());
  const visit = async (origin, { reach = ANYWHERE, host = 'site.test' } = {}) =>
    ask((await dialer.dial(parseOrigin(`https://${host}:${origin.port}`), reach, 'request', '1.1 test')).socket);
  return { dialer, network, trust, visit };
}

/** Makes a request, by whose end the session has arrived. */
async function ask(socket) {
  const handshake = socket.isSessionReused() ? 'resumed' : 'full';
  socket.write('GET / HTTP/1.0\r\n\r\n');
  await once(socket.resume(), 'close');
  return handshake;
}

const siteUnder = async (by, options, tls) => {
  const { key, cert } = await certify('site', { by, host: 'site.test', ...options });
  return startOrigin({ tls: { key, cert, ...tls } });
};

test('HTTP/2 is offered only for multiplexing', async () => {
  const root = await certify('root');
  const origin = await siteUnder(root, {}, { ALPNProtocols: ['h2', 'http/1.1'] });
  const { dialer } = await dialerTrusting(root);
  const agreed = async (purpose) =>
    (await dialer.dial(parseOrigin(`https://site.test:${origin.port}`), ANYWHERE, purpose, '')).protocol;
  expect([await agreed('multiplex'), await agreed('request')]).toEqual(['h2', undefined]);
});

describe('a session', () => {
  test.each(['TLSv1.2', 'TLSv1.3'])('of %s is resumed only for its name, clients and roots', async (maxVersion) => {
    const root = await certify('root');
    const origin = await siteUnder(root, {}, { maxVersion });
    const { visit, trust } = await dialerTrusting(root);
    expect([await visit(origin), await visit(origin), await visit(origin)]).toEqual(['full', 'resumed', 'resumed']);
    expect(await visit(origin, { reach: { ...ANYWHERE, id: 'b' } })).toBe('full');
    for (let tries = 0; tries < 2; tries++)
      await expect(visit(origin, { host: 'other.test' })).rejects.toThrow('altnames');
    await trust(await certify('another root'));
    for (let tries = 0; tries < 2; tries++) await expect(visit(origin)).rejects.toThrow('not trusted');
  });

  test.each([
    ['an hour', 1, 3_600_000],
    ['the life of the certificate', 0.01, 864_000],
  ])('is not resumed beyond %s', async (_, days, limit) => {
    const root = await certify('root');
    const { port } = await siteUnder(root, { days });
    let now = Date.now();
    const client = new TlsClient([root.cert], () => now);
    const visitAfter = async (time) => {
      now += time;
      const [origin, { signal }] = [parseOrigin(`https://site.test:${port}`), new AbortController()];
      return ask(await client.connect({ origin, open: async () => connect(port, '127.0.0.1'), signal }));
    };
    const visits = [await visitAfter(0), await visitAfter(0.6 * limit), await visitAfter(0.6 * limit)];
    expect(visits).toEqual(['full', 'resumed', 'full']);
  });

  test('that the server fails on is given up for a full handshake', async () => {
    const root = await certify('root');
    const origin = await siteUnder(root);
    const { visit } = await dialerTrusting(root);
    await visit(origin);
    origin.server.once('connection', (socket) => socket.destroy());
    expect(await visit(origin)).toBe('full');
  });
});

describe('a missing intermediate', () => {
  async function incomplete(upperOptions) {
    const issuers = await startOrigin();
    const files = {};
    issuers.handles(({ url }, response) =>
      url === '/moved'
        ? response.writeHead(302, { location: '/lower' }).end()
        : response.writeHead(files[url] ? 200 : 404).end(files[url]),
    );
    const at = (path) => `http://ca.test:${issuers.port}${path}`;
    const root = await certify('root');
    const upper = await certify('upper', { by: root, ...upperOptions });
    const lower = await certify('lower', { by: upper, issuerUrl: at('/upper') });
    Object.assign(files, { '/lower': lower.der, '/upper': upper.der });
    const origin = await siteUnder(lower, { issuerUrl: at('/lower') });
    const asked = () => issuers.requests.map(({ url }) => url);
    return { issuers, files, at, root, upper, lower, origin, asked, ...(await dialerTrusting(root)) };
  }

  test('is fetched once, level by level, for a request through the proxy', async () => {
    const { root, origin, lower, at, asked } = await incomplete();
    const ca = join(temporaryDirectory(), 'root.pem');
    writeFileSync(ca, root.cert);
    const { client } = await scene({ upstream: { ca } }, { network: fakeNetwork(NAMES) });
    const second = await siteUnder(lower, { issuerUrl: at('/lower') });
    for (const site of [origin, origin, second]) {
      site.replies({ connection: 'close' }, 'one');
      expect(await client.get(`https://site.test:${site.port}/`)).toHaveBody('one');
    }
    expect([asked(), origin.connections, origin.requests.length]).toEqual([['/lower', '/upper'], 3, 2]);
  });

  test.each([
    ['PEM', ({ lower, upper }) => upper.cert + lower.cert],
    ['PKCS #7', ({ lower, upper, root }) => pkcs7([root, upper, lower], 'der')],
    ['PKCS #7 in PEM', ({ lower, upper }) => pkcs7([lower, upper], 'pem')],
  ])('may come as %s', async (_, bundle) => {
    const setup = await incomplete();
    setup.files['/lower'] = bundle(setup);
    await setup.visit(setup.origin);
    expect(setup.asked()).toEqual(['/lower']);
  });

  test('is found behind a redirect, and above those that the origin sends', async () => {
    const { lower, at, visit, asked } = await incomplete();
    await visit(await siteUnder(lower, { issuerUrl: at('/moved') }));
    expect(asked()).toEqual(['/moved', '/lower', '/upper']);
    const { key, cert } = await certify('site', { by: lower, host: 'site.test' });
    expect(await visit(await startOrigin({ tls: { key, cert: cert + lower.cert } }))).toBe('full');
  });

  test('is fetched through the parent', async () => {
    const { root, origin } = await incomplete();
    const parent = await scene({}, { network: fakeNetwork(NAMES) });
    const { visit, network } = await dialerTrusting(root, { proxy: parent.proxy.url });
    expect([await visit(origin), network.lookups]).toEqual(['full', []]);
  });

  test.each([
    ['is self-signed', ({ lower }) => certify('lower', { keys: lower.keys }), 'no trusted root'],
    ['spells itself differently', ({ lower }) => certify('lower', { keys: lower.keys, issuer: 'LOWER' }), 'no trusted'],
    ['only claims a root', ({ lower }) => certify('lower', { keys: lower.keys, issuer: 'root' }), 'no trusted root'],
    ['is no CA', ({ lower, root }) => certify('lower', { keys: lower.keys, by: root, host: 'a.test' }), 'no trusted'],
    ['has expired', ({ lower, root }) => certify('lower', { keys: lower.keys, by: root, days: -1 }), 'no trusted root'],
    ['is a page', () => ({ der: '<html>' }), 'not a certificate'],
    ['is huge', () => ({ der: Buffer.alloc(100_000) }), 'larger than'],
    ['is not there', () => ({}), 'answered 404'],
  ])('that %s is refused, and no request is sent', async (_, make, cause) => {
    const setup = await incomplete();
    setup.files['/lower'] = (await make(setup)).der;
    for (let tries = 0; tries < 2; tries++) {
      await expect(setup.visit(setup.origin)).rejects.toMatchObject({
        type: 'tls_certificate_error',
        message: expect.stringContaining(cause),
      });
    }
    expect([setup.origin.requests, setup.asked()]).toEqual([[], ['/lower']]);
  });

  test("is held to the chain's constraints and the origin's name", async () => {
    const constrained = await incomplete({ pathLength: 0 });
    await expect(constrained.visit(constrained.origin)).rejects.toThrow('path length');
    const { visit, origin } = await incomplete();
    await expect(visit(origin, { host: 'other.test' })).rejects.toThrow('altnames');
  });

  test('is not followed for ever', async () => {
    const { files, at, visit, asked } = await incomplete();
    let by = await certify('stranger');
    for (let level = 8; level > 0; level--) {
      by = await certify(`level ${level}`, { by, issuerUrl: at(`/${level + 1}`) });
      files[`/${level}`] = by.der;
    }
    await expect(visit(await siteUnder(by, { issuerUrl: at('/1') }))).rejects.toThrow('not trusted');
    expect(asked()).toHaveLength(5);
  });

  test('is not fetched from where the client may not go, even if another client has it', async () => {
    const { visit, origin, network } = await incomplete();
    await visit(origin);
    network.dialled.length = 0;
    const refusal = (_, address) =>
      address === '127.0.0.2' ? new Problem('http_request_denied', 'Closed.') : undefined;
    await expect(visit(origin, { reach: { id: 'b', refusal } })).rejects.toThrow('cannot be used: Closed.');
    expect(network.dialled).toEqual(['127.0.0.1']);
  });
});
