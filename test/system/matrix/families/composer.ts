import { digest, PUBLISHED_AT, redirect, resource, site } from '../site';
import { PAYLOAD } from '../stage';

const COMMIT = digest('sha1', 'sample');

async function packagist(workshop) {
  workshop.put({ 'example-sample/composer.json': { name: 'example/sample' }, 'example-sample/payload': PAYLOAD });
  await workshop.sh('zip -qr sample.zip example-sample');
  const zipball = `/repos/example/sample/zipball/${COMMIT}`;
  const archive = `/example/sample/legacy.zip/${COMMIT}`;
  const release = {
    name: 'example/sample',
    version: '1.0.0',
    version_normalized: '1.0.0.0',
    time: PUBLISHED_AT,
    dist: { type: 'zip', url: `https://api.github.com${zipball}`, reference: COMMIT, shasum: '' },
  };
  const metadata = (content) => resource(content, { vary: 'Accept-Encoding' }, { compresses: true });
  const json = (body) => () => ({
    fields: { 'content-type': 'application/json', 'cache-control': 'no-cache, private' },
    body,
  });
  return {
    'repo.packagist.org': site({
      '/packages.json': metadata({
        packages: [],
        'metadata-url': 'https://repo.packagist.org/p2/%package%.json',
        'notify-batch': 'https://packagist.org/downloads/',
        'security-advisories': { metadata: true, 'api-url': 'https://packagist.org/api/security-advisories/' },
      }),
      '/p2/example/sample.json': metadata({ packages: { 'example/sample': [release] }, 'security-advisories': [] }),
    }),
    'packagist.org': site({
      '/downloads/': json('{"status":"success"}'),
      '/api/security-advisories/': json('{"advisories":[]}'),
    }),
    'api.github.com': site({
      [zipball]: redirect(302, `https://codeload.github.com${archive}`, {
        'cache-control': 'public, must-revalidate, max-age=0',
        vary: 'Accept-Encoding, Accept, X-Requested-With',
      }),
    }),
    'codeload.github.com': site({
      [archive]: resource(workshop.read('sample.zip'), {
        'last-modified': null,
        vary: 'Authorization,Accept-Encoding,Origin',
      }),
    }),
  };
}

export const rows = [
  {
    name: 'Composer',
    services: [packagist],
    files: { 'project/composer.json': { require: { 'example/sample': '^1.0' } } },
    script: 'composer install --no-interaction',
    check: 'cmp vendor/example/sample/payload "$PUBLISHED/payload"',
  },
];
