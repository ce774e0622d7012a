// Writes dist/bundle.js, which server/launch.ts starts: finding and compiling 700 files takes most of a second.
import { readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join, posix, relative, sep } from 'node:path';
import { build } from 'esbuild';

const ENTRIES = ['cli/start.js', 'server/workers/worker.js'];
/** What most starts need. Other packages are loaded from node_modules. */
const BUNDLED = [
  '@keyv/sqlite',
  '@peculiar/x509',
  'apache-md5',
  'aws4',
  'bcryptjs',
  'commander',
  'cross-spawn',
  'fastest-levenshtein',
  'ipaddr.js',
  'jsonc-parser',
  'keyv',
  'pino',
  'zod',
];
const root = import.meta.dirname;
const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const isOwn = (path) => !relative(root, path).includes('node_modules');

const ownFiles = {
  name: 'own-files',
  setup({ onLoad, onResolve }) {
    onResolve({ filter: /\/import-file$/ }, () => ({ path: './proxy/filters/import-file.js', external: true }));
    // Each file goes on finding its compiled neighbours.
    onLoad({ filter: /\.ts$/ }, ({ path }) => {
      if (!isOwn(path)) return undefined;
      const directory = JSON.stringify(`/${relative(root, dirname(path)).replaceAll(sep, posix.sep)}`);
      return {
        contents: readFileSync(path, 'utf8').replaceAll('__dirname', `(__dirname + ${directory})`),
        loader: 'ts',
      };
    });
  },
};

const { outputFiles, metafile } = await build({
  absWorkingDir: root,
  stdin: {
    contents: ENTRIES.map((entry) => `exports['${entry}'] = () => require('./${entry}');`).join('\n'),
    resolveDir: root,
  },
  bundle: true,
  platform: 'node',
  target: 'node20',
  mainFields: ['module', 'main'],
  supported: { 'dynamic-import': false },
  external: [...Object.keys(dependencies).filter((name) => !BUNDLED.includes(name)), 'bun:*'],
  plugins: [ownFiles],
  // Names stay, for stack traces.
  minifyWhitespace: true,
  lineLimit: 200,
  legalComments: 'none',
  metafile: true,
  write: false,
  logLevel: 'warning',
});

const packages = new Set(
  Object.keys(metafile.inputs).flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []),
);
const licences = [...packages].sort().map((path) => {
  const directory = join(root, path);
  const { name, version, license } = JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8'));
  const files = readdirSync(directory).filter((file) => /^(?:licen[cs]e|notice)/i.test(file));
  return [
    `# ${name} ${version} (${license})`,
    ...files.map((file) => readFileSync(join(directory, file), 'utf8')),
  ].join('\n\n');
});

// One other character would have V8 keep the whole source at two bytes each.
const code = outputFiles[0].text.replace(
  /[^\0-\x7f]/g,
  (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
);

const bundle = `// The licences of the packages in here are in bundle-licences.md.
((require, __dirname) => { "use strict"; const exports = {};\n${code}\nreturn exports; })\n`;

// A command may be starting from the old one.
const draft = join(root, `dist/.bundle-${process.pid}`);
writeFileSync(draft, bundle);
renameSync(draft, join(root, 'dist/bundle.js'));
writeFileSync(join(root, 'dist/bundle-licences.md'), licences.join('\n\n'));
