import { digest, resource, site } from '../site';

const FILE = 'sample-1.0-1-any.pkg.tar.gz';

/** A mirror is a plain web server: validators and no lifetime. */
async function archMirror(workshop) {
  workshop.put({ '.PKGINFO': 'pkgname = sample\npkgver = 1.0-1\narch = any\n' });
  await workshop.sh(`tar czf ${FILE} --owner=0 --group=0 .PKGINFO payload`);
  const archive = workshop.read(FILE);
  const entry = {
    FILENAME: FILE,
    NAME: 'sample',
    VERSION: '1.0-1',
    ARCH: 'any',
    CSIZE: archive.length,
    SHA256SUM: digest('sha256', archive),
  };
  workshop.put({
    'sample-1.0-1/desc': Object.entries(entry)
      .map(([name, value]) => `%${name}%\n${value}\n\n`)
      .join(''),
  });
  await workshop.sh('tar czf core.db sample-1.0-1');
  return {
    'geo.mirror.pkgbuild.com': site({
      '/core/os/x86_64/core.db': resource(workshop.read('core.db')),
      [`/core/os/x86_64/${FILE}`]: resource(archive),
    }),
  };
}

const SETTINGS = `[options]
RootDir = $HOME/project
DBPath = $HOME
CacheDir = $HOME
LogFile = $HOME/pacman.log
SigLevel = Never

[core]
Server = https://geo.mirror.pkgbuild.com/$repo/os/x86_64
`;

export const rows = [
  {
    name: 'pacman',
    services: [archMirror],
    files: { 'pacman.conf': SETTINGS },
    script: 'pacman --config ~/pacman.conf --noconfirm -Sy sample',
    check: 'cmp payload "$PUBLISHED/payload"',
  },
];
