import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { settingsSchema } from '../../../config/schema';
import { loadSettings } from '../../../config/sources';
import { validate } from '../../../config/validate';
import { temporaryDirectory } from '../../support/cleanup';

const mirrorsOf = (mirrors) => validate(settingsSchema, { mirrors }).mirrors;

async function withFlag(mirrors, text, key = 'mirrors') {
  const file = join(temporaryDirectory(), 'config.json');
  writeFileSync(file, JSON.stringify({ mirrors }));
  return (await loadSettings({ file, flags: [{ key, text, source: '--flag' }] })).mirrors;
}

test('a mirror needs only an origin', () => {
  expect(mirrorsOf({ tools: { origin: 'HTTPS://Downloads.example:443/base/' } })).toEqual({
    tools: {
      kind: 'files',
      origin: 'https://downloads.example/base',
      links: [],
      preset: null,
      login: null,
      forwardLogin: true,
    },
  });
});

test('a login in the URL is moved out of it', () => {
  const { a } = mirrorsOf({ a: { kind: 'npm', origin: 'https://ann:p%40ss@npm.example' } });
  expect(a).toMatchObject({
    origin: 'https://npm.example',
    preset: 'npm',
    login: { username: 'ann', password: 'p@ss' },
  });
});

test('a well-known origin has the defaults of its ready-made mirror', () => {
  expect(mirrorsOf({ python: { kind: 'pypi', origin: 'https://pypi.org/' } }).python).toEqual(mirrorsOf(['pypi']).pypi);
  expect(mirrorsOf({ a: { kind: 'oci', origin: 'https://docker.io' } }).a).toEqual(mirrorsOf(['oci'])['docker.io']);
});

test("--mirrors adds to the file's mirrors, and leaves one of the same name alone", async () => {
  const mirrors = await withFlag({ npm: { kind: 'npm', origin: 'https://npm.example' } }, 'npm, go,oci');
  expect(mirrors.npm.origin).toBe('https://npm.example');
  expect(Object.keys(mirrors)).toEqual(expect.arrayContaining(['go', 'go-sumdb', 'docker.io', 'ghcr.io']));
  expect(Object.keys(await withFlag(['pypi'], 'npm'))).toEqual(['pypi', 'npm']);
  expect(Object.keys(await withFlag(['pypi'], '{"a":{"origin":"http://a.example"}}'))).toEqual(['a']);
  expect((await withFlag({}, 'http://a.example', 'mirrors.a.origin')).a.origin).toBe('http://a.example');
  await expect(withFlag({}, 'npn')).rejects.toThrow(/^--flag: mirrors.npn: is no ready-made mirror; those are npm, /);
});

test.each([
  [{ v2: { origin: 'https://a.example' } }, /mirrors.v2: a name has/],
  [{ 'a/b': { origin: 'https://a.example' } }, /a name has/],
  [{ a: 'https://a.example' }, /mirrors.a: expected an object with an "origin"/],
  [{ a: { orign: 'https://a.example' } }, /mirrors.a.orign: unknown key; did you mean "origin"/],
  [
    { a: { origin: 'ftp://ann:hunter2@a.example' } },
    /mirrors.a.origin: expected a URL that starts with http:\/\/ or https:\/\/$/,
  ],
  [{ a: { kind: 'oci', origin: 'https://a.example/v2/' } }, /mirrors.a.origin: leave off "\/v2"/],
  [{ a: { origin: 'https://a.example/?b' } }, /no query/],
  [{ a: { origin: 'https://a.example', kind: 'gems' } }, /mirrors.a.kind: /],
  [{ a: { origin: 'https://a.example', login: { username: 'ann' } } }, /mirrors.a.login: needs either/],
  [{ a: { origin: 'https://a.example', links: ['https://ann:x@b.example'] } }, /must not hold a login/],
])('%j is refused', (mirrors, message) => expect(() => mirrorsOf(mirrors)).toThrow(message));
