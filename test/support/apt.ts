import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from './cleanup';

const DEBS = join(__dirname, '../system/debs');

/** An apt repository of real packages, under `/debian` of the directory that this returns. */
export function aptRepository(root = temporaryDirectory()) {
  const architecture = String(execFileSync('dpkg', ['--print-architecture'])).trim();
  const index = `main/binary-${architecture}/Packages`;
  const suite = join(root, 'debian/dists/stable');
  cpSync(DEBS, join(root, 'debian/pool/main'), { recursive: true });
  mkdirSync(join(suite, index, '..'), { recursive: true });
  const packages = execFileSync('dpkg-scanpackages', ['pool'], { cwd: join(root, 'debian'), stdio: 'pipe' });
  const sum = createHash('sha256').update(packages).digest('hex');
  writeFileSync(join(suite, index), packages);
  const release = [
    'Suite: stable',
    'Components: main',
    `Architectures: ${architecture}`,
    `Date: ${new Date(Date.now() - 60_000).toUTCString()}`,
  ];
  writeFileSync(join(suite, 'Release'), `${release.join('\n')}\nSHA256:\n ${sum} ${packages.length} ${index}\n`);
  return root;
}

/** A fresh apt that knows this one repository and nothing of the machine's. */
export function aptClient(url) {
  const root = temporaryDirectory();
  const folders = [
    'etc/apt/apt.conf.d',
    'etc/apt/preferences.d',
    'var/lib/apt/lists/partial',
    'var/cache/apt',
    'downloads',
  ];
  for (const folder of folders) mkdirSync(join(root, folder), { recursive: true });
  writeFileSync(join(root, 'status'), '');
  writeFileSync(join(root, 'etc/apt/sources.list'), `deb [trusted=yes] ${url}/debian stable main\n`);
  const settings = [
    `Dir "${root}/"`,
    `Dir::State::status "${root}/status"`,
    'APT::Sandbox::User "root"',
    'Acquire::Languages "none"',
    'Acquire::Retries "0"',
  ];
  writeFileSync(join(root, 'apt.conf'), settings.map((line) => `${line};\n`).join(''));
  const cwd = join(root, 'downloads');
  const contents = (directory) =>
    readdirSync(directory)
      .sort()
      .map((name) => readFileSync(join(directory, name)).toString('base64'));
  return {
    cwd,
    env: { APT_CONFIG: join(root, 'apt.conf') },
    script: 'apt-get update && apt-get download hello tree',
    expectDownloaded: () => expect(contents(cwd)).toEqual(contents(DEBS)),
  };
}
