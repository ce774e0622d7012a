import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Authority } from '../../proxy/tls/authority';
import { originCertificate } from '../support/certificates';
import { temporaryDirectory } from '../support/cleanup';
import { startOrigin } from '../support/origin';
import { ngcache, run, succeeds, writeConfig } from '../support/process';

test('Python accepts the certificates with the strict checks that 3.13 turns on', async () => {
  const { tls, caFile } = await originCertificate('localhost');
  const origin = await startOrigin({ tls });
  origin.replies({}, 'text');
  const cwd = temporaryDirectory();
  writeConfig(cwd, { upstream: { ca: caFile }, https: { caDir: 'ca' } });
  const python = `import ssl, urllib.request as r; c = ssl.create_default_context(); c.verify_flags |= ssl.VERIFY_X509_STRICT; print(r.urlopen('https://localhost:${origin.port}/', context=c).headers['Via'])`;
  const args = ['run', '--config', 'proxy.config.json', '--', '/usr/bin/python3', '-c', python];
  expect(await succeeds(ngcache(args, { cwd }))).toBe('1.1 ngcache\n');
});

test.each([
  ['example.test', '-verify_hostname'],
  ['127.0.0.1', '-verify_ip'],
  ['::1', '-verify_ip'],
])('the leaf for %s passes openssl -x509_strict', async (host, check) => {
  const cwd = temporaryDirectory();
  const authority = await Authority.load({ caDir: cwd, caCert: null, caKey: null });
  writeFileSync(join(cwd, 'leaf.pem'), (await authority.issue(host, Date.now())).cert);
  const verify = ['verify', '-x509_strict', '-purpose', 'sslserver', check, host, '-CAfile', 'ca.pem', 'leaf.pem'];
  expect(await succeeds(run('openssl', verify, { cwd }))).toBe('leaf.pem: OK\n');
});
