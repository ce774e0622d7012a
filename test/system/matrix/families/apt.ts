import { join } from 'node:path';
import { aptRepository } from '../../../support/apt';
import { directory, site } from '../site';
import { printed } from '../stage';

function archive(host, fieldsOf) {
  return async (workshop) => ({
    [host]: site(directory(join(aptRepository(workshop.directory), 'debian'), '/debian', fieldsOf)),
  });
}

const debian = archive('deb.debian.org', (path) => ({
  'cache-control': `public, max-age=${path.startsWith('pool/') ? 2592000 : 120}`,
}));
const ownArchive = archive('apt.example.test', () => ({ 'cache-control': 'no-cache' }));

const SETTINGS = `Dir "$HOME/";
Dir::State::status "$HOME/status";
APT::Sandbox::User "root";
`;

function row(name, service, url) {
  return {
    name,
    services: [service],
    files: { 'apt.conf': SETTINGS, status: '', 'etc/apt/sources.list': `deb [trusted=yes] ${url} stable main\n` },
    env: { APT_CONFIG: '$HOME/apt.conf' },
    setUp: 'cd; mkdir -p etc/apt/apt.conf.d etc/apt/preferences.d var/lib/apt/lists/partial var/cache/apt',
    script: 'apt-get update --error-on=any && apt-get download hello tree',
    check: 'diff -r . "$PUBLISHED/debian/pool/main"',
  };
}

const plain = row('apt', debian, 'http://deb.debian.org/debian');

export const rows = [
  plain,
  row('apt, over HTTPS', ownArchive, 'https://apt.example.test/debian'),
  {
    ...plain,
    name: 'apt, from a mirror',
    serve: { mirrors: ['apt'], cache: { record: true } },
    script: `${printed('apt')} | sed "s,/etc/apt/,$HOME/etc/apt/," | sh\n${plain.script}`,
  },
];
