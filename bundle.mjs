// Writes dist/bundle.js, which server/launch.ts starts: finding and compiling 700 files takes most of a second.
import { deepStrictEqual } from 'node:assert';
import { mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, posix, relative, sep } from 'node:path';
import { build } from 'esbuild';

const ENTRIES = ['cli/start.js', 'server/workers/worker.js'];
/** What most starts need. Other packages are loaded from node_modules. */
const BUNDLED = [
  '@keyv/sqlite',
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
];
/** Large, and not needed by every start. Each gets a bundle of its own in dist/packages/. */
const APART = { '@peculiar/x509': 'x509.js', zod: 'zod.js' };
/** Loaded when one of their exports is first read. Most commands never get to some of them. */
const AT_FIRST_USE = [
  '@keyv/sqlite',
  'bcryptjs',
  'fastest-levenshtein',
  'jsonc-parser',
  'keyv',
  'node:dns/promises',
  'node:http',
  'node:http2',
  'node:worker_threads',
];
const BUILT_IN = join('config', 'built-in');
const root = import.meta.dirname;
const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const require = createRequire(import.meta.url);
const isOwn = (path) => !relative(root, path).includes('node_modules');

const ownFiles = {
  name: 'own-files',
  setup({ onLoad, onResolve }) {
    onResolve({ filter: /\/import-file$/ }, () => ({ path: './proxy/filters/import-file.js', external: true }));
    onResolve({ filter: /^[^.]/ }, ({ path, importer, namespace }) => {
      if (namespace !== 'file' || !importer.endsWith('.ts') || !isOwn(importer)) return undefined;
      if (Object.hasOwn(APART, path)) return { path: `./packages/${APART[path]}`, external: true };
      return AT_FIRST_USE.includes(path) ? { path, namespace: 'at-first-use' } : undefined;
    });
    onLoad({ filter: /^/, namespace: 'at-first-use' }, ({ path }) => {
      const getters = Object.keys(require(path)).map((name) => `get ${name}() { return load().${name}; }`);
      const contents = `let loaded; const load = () => (loaded ??= require('${path}')); module.exports = { ${getters} };`;
      return { contents, resolveDir: root };
    });
    // Each file goes on finding its compiled neighbours.
    onLoad({ filter: /\.ts$/ }, ({ path }) => {
      if (!isOwn(path)) return undefined;
      if (path === join(root, `${BUILT_IN}.ts`)) return { contents: resultsOf(require(join(root, 'dist', BUILT_IN))) };
      const directory = JSON.stringify(`/${relative(root, dirname(path)).replaceAll(sep, posix.sep)}`);
      return {
        contents: readFileSync(path, 'utf8').replaceAll('__dirname', `(__dirname + ${directory})`),
        loader: 'ts',
      };
    });
  },
};

// Its messages in some fifty other languages are half of zod.
const englishOnly = {
  name: 'english-only',
  setup({ onLoad }) {
    onLoad({ filter: /zod.v4.locales.index\.js$/ }, () => ({ contents: "export { default as en } from './en.js';" }));
  },
};

/** A module with the same functions, which return what these return now. */
function resultsOf(functions) {
  const lines = Object.entries(functions).map(([name, compute]) => {
    const result = compute();
    const json = JSON.stringify(result);
    deepStrictEqual(JSON.parse(json), result);
    return `export const ${name} = () => JSON.parse(${JSON.stringify(json)});`;
  });
  return lines.join('\n');
}

/** Writes a function that returns what `contents` assigns to `bundled`. Resolves to the paths of what went into it. */
async function bundle(name, contents, external) {
  const { outputFiles, metafile } = await build({
    absWorkingDir: root,
    stdin: { contents, resolveDir: root },
    bundle: true,
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    supported: { 'dynamic-import': false },
    external,
    plugins: [ownFiles, englishOnly],
    // Names stay, for stack traces.
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
    legalComments: 'none',
    metafile: true,
    write: false,
    logLevel: 'warning',
  });
  // One other character would have V8 keep the whole source at two bytes each.
  const code = outputFiles[0].text.replace(
    /[^\0-\x7f]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  const text = `// The licences of the packages in here are in bundle-licences.md.
((require, __dirname) => { "use strict"; let bundled;\n${code}\nreturn bundled; })\n`;
  // A command may be starting from the old one.
  const draft = join(root, `dist/.bundle-${process.pid}`);
  writeFileSync(draft, text);
  renameSync(draft, join(root, 'dist', name));
  return Object.keys(metafile.inputs);
}

mkdirSync(join(root, 'dist/packages'), { recursive: true });
const inputs = [];
for (const [name, file] of Object.entries(APART)) {
  inputs.push(...(await bundle(`packages/${file}`, `import * as all from '${name}'; bundled = all;`, [])));
}
const starts = ENTRIES.map((entry) => `'${entry}': () => require('./${entry}')`);
const external = [...Object.keys(dependencies).filter((name) => !BUNDLED.includes(name)), 'bun:*'];
inputs.push(...(await bundle('bundle.js', `bundled = { ${starts} };`, external)));

const packages = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
const licences = [...packages].sort().map((path) => {
  const directory = join(root, path);
  const { name, version, license } = JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8'));
  const files = readdirSync(directory).filter((file) => /^(?:licen[cs]e|notice)/i.test(file));
  return [
    `# ${name} ${version} (${license})`,
    ...files.map((file) => readFileSync(join(directory, file), 'utf8')),
  ].join('\n\n');
});

writeFileSync(join(root, 'dist/bundle-licences.md'), licences.join('\n\n'));
