import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadSettings, settingKeys } from '../../config/sources';
import { readHtpasswd } from '../../proxy/access/htpasswd';
import { ruleSchema } from '../../config/rule-schema';
import { settingsSchema } from '../../config/schema';
import { parseJsonText } from '../../config/text-file';
import { jsonSchemaOf, validate } from '../../config/validate';
import { temporaryDirectory } from '../support/cleanup';
import { ROOT } from '../support/process';

function saved(bytes) {
  const path = join(temporaryDirectory(), 'file');
  writeFileSync(path, bytes);
  return path;
}

const load = (bytes) => loadSettings({ file: saved(bytes), flags: [] });
const read = (path) => readFileSync(join(ROOT, path), 'utf8');

describe.each([
  ['a byte-order mark', (text) => `\ufeff${text}`],
  ['CRLF', (text) => text.replaceAll('\n', '\r\n')],
  ['CR alone', (text) => text.replaceAll('\n', '\r')],
  ['UTF-16', (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['big-endian UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
  ['UTF-16 without a mark', (text) => Buffer.from(text, 'utf16le')],
])('saved with %s', (_, save) => {
  test('a configuration with comments and trailing commas means the same', async () => {
    const settings = await load(
      save('// ours\n{\n\n  "cache": { "dir": "/café", /* big */ "maxSize": "2 gb", },\n}\n'),
    );
    expect(settings.cache).toMatchObject({ dir: '/café', maxSize: 2e9 });
  });

  test('an htpasswd file means the same', async () => {
    const check = await readHtpasswd(saved(save('zoë:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=  \n\n# staff\n')));
    expect([await check('zoë', 'secret'), await check('zoë', 'other')]).toEqual([true, false]);
  });
});

test.each([
  ['2 gb', 2e9],
  ['2GiB', 2 ** 31],
  ['512M', 2 ** 29],
  ['1.5Gi', 1.5 * 2 ** 30],
  [' 5000000 bytes', 5e6],
  [5e6, 5e6],
])('the size %j is %i bytes', async (maxSize, bytes) => {
  expect((await load(JSON.stringify({ cache: { maxSize } }))).cache.maxSize).toBe(bytes);
});

test.each([
  ['90s', 90_000],
  ['1H', 3_600_000],
  ['1h 30m', 5_400_000],
  ['2 minutes', 120_000],
  ['250ms', 250],
])('the duration %j is %i ms', async (connect, milliseconds) => {
  expect((await load(JSON.stringify({ timeouts: { connect } }))).timeouts.connect).toBe(milliseconds);
});

test.each([
  ['"cahce": {}', 'cahce: unknown key; did you mean "cache"?'],
  ['"cache": { "max_size": 1 }', 'cache.max_size: unknown key; did you mean "maxSize"?'],
  ['"cache.maxSize": 1', 'unknown key; write it nested, as "cache": { "maxSize"'],
  ['"rules": [{ "url": "a", "ttl": "1h" }]', 'rules[0].url: unknown key; did you mean "match.url"?'],
  ['"offline": true', 'offline: unknown key; did you mean "cache.offline"?'],
  ['"cache": { "offline": "yes" }', 'cache.offline: expected true or false, found text in quotes'],
  ['"cache": { "maxSize": "1,5 GB" }', 'could mean decimals or thousands'],
  ['"cache": { "maxSize": 10 }', 'a number without a unit means bytes'],
  ['"timeouts": { "connect": 30 }', 'timeouts.connect: 30 has no unit'],
  ['"timeouts": { "connect": "1M" }', '"1M" is not a duration'],
  ['"listen": "localhost"', 'listen: "localhost" is not an address'],
  ['"workers": 0', 'workers: '],
  ['"presets": ["nmp"]', 'presets[0]: expected one of'],
  ['"access": { "clients": ["10.0.0.0/33"] }', 'access.clients[0]: "10.0.0.0/33" is not an address or a CIDR range'],
  ['"access": { "deny": ["https://a.test/"] }', 'access.deny[0]: "https://a.test/" is not a host pattern'],
  ['"rules": [{ "match": {}, "tll": "1h" }]', 'rules[0].tll: unknown key; did you mean "ttl"?'],
  ['"rules": [{ "match": { "url": "a.test/*" }, "key": "http://b.test/$2" }]', 'rules[0].key: uses $2'],
  ['"rules": [{ "ttl": "1h" }]', 'rules[0]: needs "match"'],
  ['"cache": { "dir": "a" }, "https": { "caDir": "a/ca" }', 'must lie outside cache.dir'],
  ['"log": {}, "log": {}', 'log: is set twice'],
  ['"cache": { "dir": "C:\\cache" }', 'write a backslash as \\\\'],
  ["'listen': 1", 'straight double quotes'],
])('%s is refused with its line and cause', async (line, cause) => {
  const { message } = await load(`{\n\n${line}\n}`).catch((error) => error);
  expect(message).toMatch(/^\/.*\/file:3: /);
  expect(message).toContain(cause);
});

test('text in a legacy code page, and a password that is not hashed, are refused with their line', async () => {
  await expect(load(Buffer.from('{\n"cache": { "dir": "café" } }', 'latin1'))).rejects.toThrow(
    /file:2: .*save the file as UTF-8/,
  );
  await expect(readHtpasswd(saved('\nann:plain'))).rejects.toThrow(/file:2: the password of "ann" is not/);
});

test('the JSON Schema that is shipped is the one that the validator gives', () => {
  expect(JSON.parse(read('proxy.config.schema.json'))).toEqual(jsonSchemaOf(settingsSchema));
});

test('the manual documents exactly the keys of the schema, with their defaults', () => {
  const rows = [...read('docs/configuration.md').matchAll(/^\| `([\w.]+)` \| `(.*?)` \|/gm)];
  expect(rows.map(([, key]) => key).sort()).toEqual([...settingKeys().keys()].sort());
  const documented = {};
  for (const [, key, value] of rows) {
    const [first, second] = key.split('.');
    documented[first] = second ? { ...documented[first], [second]: JSON.parse(value) } : JSON.parse(value);
  }
  expect(validate(settingsSchema, documented)).toEqual(validate(settingsSchema, {}));
  for (const action of Object.keys(ruleSchema.shape)) expect(read('docs/rules.md')).toContain(`\`${action}\``);
});

test('every configuration in the manual is valid', () => {
  const pages = [
    'README.md',
    ...readdirSync(join(ROOT, 'docs'))
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ];
  const examples = pages.flatMap((page) =>
    [...read(page).matchAll(/```jsonc\n([^]*?)```/g)].map(([, text]) => parseJsonText(text, page)),
  );
  for (const { value, locate } of [...examples, parseJsonText(read('proxy.config.json'), 'proxy.config.json')])
    validate(settingsSchema, value, locate);
  expect(examples.length).toBeGreaterThan(3);
});
