import { join } from 'node:path';
import { entriesIn, valuesIn } from '../config-file';
import { allSetTo, ownProxies, type Tool } from '../tool';
import type { User } from '../user';

const ROOT_FILES = ['PIP_CERT', 'REQUESTS_CA_BUNDLE'];

/** pip, Poetry, conda, and all that use the requests library. uv reads the common variables. */
export const python: Tool = {
  commands: /^(?:pip[\d.]*|pipx|python[\d.]*|poetry|conda|mamba)$/,
  withoutUpdateCheck: { PIP_DISABLE_PIP_VERSION_CHECK: '1' },
  doesWithout: [/^GET https:\/\/pypi\.org\/(?:simple\/pip\/|pypi\/pip\/json)$/],
  inspect(user) {
    const pip = pipFiles(user).map((file) => user.text(file));
    const overrides = [...poetryRoots(user), ...condaRoots(user)].filter(([, path]) => user.read([path]).length > 0);
    return {
      roots: user.read([
        ...user.variables(...ROOT_FILES),
        ...valuesIn(pip, /^cert$/),
        ...overrides.map(([, path]) => path),
      ]),
      proxies: ownProxies("pip's proxy", [...user.variables('PIP_PROXY'), ...valuesIn(pip, /^proxy$/)].slice(0, 1)),
      connect: ({ url, bundle }) => ({
        PIP_PROXY: url,
        ...allSetTo(bundle, [...ROOT_FILES, ...overrides.map(([name]) => name)]),
        // Hugging Face's chunked protocol uses signed URLs that no cache can reuse.
        HF_HUB_DISABLE_XET: user.environment.HF_HUB_DISABLE_XET ?? '1',
      }),
    };
  },
};

/** The strongest first. */
function pipFiles({ environment, configHome, platform }: User): (string | undefined)[] {
  const { PIP_CONFIG_FILE, VIRTUAL_ENV, XDG_CONFIG_DIRS, APPDATA, ProgramData } = environment;
  if (PIP_CONFIG_FILE === '/dev/null') return [];
  const name = platform === 'win32' ? 'pip.ini' : 'pip.conf';
  const parents = [configHome, APPDATA, '~/Library/Application Support'];
  const systemParents = [...(XDG_CONFIG_DIRS || '/etc/xdg').split(':'), ProgramData];
  return [
    PIP_CONFIG_FILE,
    VIRTUAL_ENV && join(VIRTUAL_ENV, name),
    ...parents.map((parent) => parent && join(parent, 'pip', name)),
    '~/.pip/pip.conf',
    '/etc/pip.conf',
    ...systemParents.map((parent) => parent && join(parent, 'pip', name)),
  ];
}

/** Poetry has a file of roots for each repository: the variable that overrides it, and its path. */
function poetryRoots(user: User): [string, string][] {
  const directory = user.environment.POETRY_CONFIG_DIR ?? join(user.configHome, 'pypoetry');
  const files = [join(directory, 'auth.toml'), join(directory, 'config.toml'), ...user.upwards('poetry.toml')];
  const configured = files
    .flatMap((file) => entriesIn(user.text(file)))
    .map(({ section, key, value }) => [`POETRY_${section}_${key}`.replace(/[.-]/g, '_').toUpperCase(), value]);
  return [...configured, ...Object.entries(user.environment)].filter((pair): pair is [string, string] =>
    /^POETRY_CERTIFICATES_\w+(?<!_CLIENT)_CERT$/.test(pair[0]!),
  );
}

function condaRoots(user: User): [string, string][] {
  const files = user.read([user.environment.CONDARC, '~/.condarc']);
  return [...user.variables('CONDA_SSL_VERIFY'), ...valuesIn(files, /^ssl_verify$/)].map((path) => [
    'CONDA_SSL_VERIFY',
    path,
  ]);
}
