import { isPlain, type MirrorClient, ofKind, perMirror } from './client';

export const npm: MirrorClient = {
  id: 'npm',
  title: 'npm, pnpm and Yarn 1',
  snippets: perMirror(ofKind('npm'), '~/.npmrc', (url) => [`registry=${url}/`]),
};

export const yarn: MirrorClient = {
  id: 'yarn',
  title: 'Yarn 2 and later',
  snippets: perMirror(ofKind('npm'), '~/.yarnrc.yml', (url, base) => [
    `npmRegistryServer: "${url}"`,
    isPlain(base) && `unsafeHttpWhitelist: ["${base.hostname}"]`,
  ]),
};

export const pip: MirrorClient = {
  id: 'pip',
  title: 'pip',
  snippets: perMirror(ofKind('pypi'), '~/.config/pip/pip.conf', (url, base, { origin }) => [
    '[global]',
    `index-url = ${indexOf(url, origin)}`,
    isPlain(base) && `trusted-host = ${base.host}`,
  ]),
};

export const uv: MirrorClient = {
  id: 'uv',
  title: 'uv',
  snippets: perMirror(ofKind('pypi'), '~/.config/uv/uv.toml', (url, _, { origin }) => [
    '[[index]]',
    `url = "${indexOf(url, origin)}"`,
    'default = true',
  ]),
};

export const cargo: MirrorClient = {
  id: 'cargo',
  title: 'Cargo',
  snippets: perMirror(ofKind('cargo'), '~/.cargo/config.toml', (url, _, { name, origin }) => {
    const registry = `${name.replaceAll('.', '-')}-mirror`;
    const isCratesIo = origin === 'https://index.crates.io';
    return [
      `[registries.${registry}]`,
      `index = "sparse+${url}/"`,
      isCratesIo && `\n[source.crates-io]\nreplace-with = "${registry}"`,
    ];
  }),
};

/** An origin may be given with the folder of its index, or without. */
function indexOf(url: string, origin: string): string {
  return /\/\+?simple$/.test(origin) ? `${url}/` : `${url}/simple/`;
}
