import fc from 'fast-check';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { BadRecord, readWarc } from '../../cache/archive/warc-reader';
import { findPreloads } from '../../proxy/prefetch/links';
import { parseDirectives } from '../../http/directives';
import { formatEntityTag, parseEntityTags } from '../../http/entity-tag';
import { Fields, splitList } from '../../http/fields';
import { parseHttpDate } from '../../http/date';
import { Problem } from '../../http/problem';
import { parseDuration, parseSize } from '../../config/quantities';
import { RangeSet } from '../../http/range-set';
import { formatContentRange, parseContentRange, parseRange, resolveRanges } from '../../http/ranges';
import { RequestHead } from '../../policy/caching/request';
import { parseResponseControl } from '../../policy/caching/response-control';
import { parseTarget } from '../../http/target';
import { urlPattern } from '../../policy/rules/url-pattern';
import { normaliseForVary } from '../../policy/caching/vary';
import { HostList, parseHostPattern } from '../../config/host-list';
import { decodeText, meaningfulLines } from '../../config/text-file';

const NOW = Date.UTC(2030, 0, 1);
const holds = (...parts) => fc.assert(fc.property(...parts));
const word = fc.stringMatching(/^[a-z][a-z-]{0,8}$/);
const junk = fc.string({
  unit: fc.constantFrom(...'ab019 \t,;=:"\\/*-.@[]%#?W\xa0\xff', 'bytes', 'max-age', 'http://', 'GMT'),
  maxLength: 30,
});
const space = fc.constantFrom('', ' ', '\t ');

test('a date comes back from each of its three formats, and not from one with a wrong character', () => {
  holds(fc.integer({ min: 347_155_200, max: 3_471_292_799 }), fc.nat(), (seconds, at) => {
    const date = new Date(1000 * seconds);
    const [, name, day, month, year, time] = /(\w+), (\d+) (\w+) (\d+) (\S+)/.exec(date.toUTCString());
    const long = date.toLocaleDateString('en', { weekday: 'long', timeZone: 'UTC' });
    for (const text of [
      date.toUTCString(),
      `${long}, ${day}-${month}-${year.slice(2)} ${time} GMT`,
      `${name} ${month} ${day.replace(/^0/, ' ')} ${time} ${year}`,
    ]) {
      expect(parseHttpDate(text, NOW)).toBe(date.getTime());
      expect(
        parseHttpDate(`${text.slice(0, at % text.length)}_${text.slice((at % text.length) + 1)}`, NOW),
      ).toBeUndefined();
    }
  });
});

test('directives come back whatever their case, spacing and quoting, and none is found inside a quoted string', () => {
  const directive = fc.tuple(word, fc.option(junk, { nil: undefined }), space);
  holds(fc.uniqueArray(directive, { selector: ([name]) => name }), (directives) => {
    const members = directives.map(
      ([name, value, gap]) =>
        `${gap}${name.toUpperCase()}${value === undefined ? '' : `="${value.replace(/["\\]/g, '\\$&')}"`}${gap}`,
    );
    expect([...parseDirectives(members.join(','))]).toEqual(directives.map(([name, value]) => [name, [value]]));
    expect(splitList(`,${members.join(', ,')}`)).toHaveLength(members.length);
  });
});

test('entity tags come back from a list, commas and backslashes included', () => {
  const tag = fc.record(
    { value: junk.map((text) => text.replaceAll('"', '')), weak: fc.boolean() },
    { noNullPrototype: true },
  );
  holds(fc.array(tag), space, (tags, gap) =>
    expect(parseEntityTags(tags.map(formatEntityTag).join(`${gap},${gap}`))).toEqual(tags),
  );
});

test('resolved ranges cover exactly the bytes asked for, each once', () => {
  const spec = fc.oneof(
    fc.tuple(fc.nat(60), fc.nat(60)).map(([a, b]) => [a, a + b]),
    fc.tuple(fc.nat(60), fc.constant('')),
    fc.tuple(fc.constant(''), fc.nat(60)),
  );
  holds(fc.array(spec, { minLength: 1 }), fc.integer({ min: 1, max: 50 }), (specs, length) => {
    const isAsked = (byte) =>
      specs.some(([first, last]) =>
        first === '' ? byte >= length - last : byte >= first && (last === '' || byte <= last),
      );
    const ranges = resolveRanges(parseRange(`bytes=${specs.map((pair) => pair.join('-')).join(', ')}`), length);
    const sent = ranges.flatMap(({ start, end }) => Array.from({ length: end - start }, (_, index) => start + index));
    expect(sent.sort((a, b) => a - b)).toEqual([...Array(length).keys()].filter(isAsked));
    for (const range of ranges)
      expect(parseContentRange(formatContentRange(range, length))).toEqual({ ...range, length });
  });
});

test('a range set agrees with a list of bytes', () => {
  holds(fc.array(fc.tuple(fc.boolean(), fc.nat(40), fc.nat(10))), fc.nat(50), (steps, probe) => {
    const [set, bytes] = [new RangeSet(), Array(60).fill(false)];
    for (const [adds, start, length] of steps) {
      set[adds ? 'add' : 'remove'](start, start + length + 1);
      bytes.fill(adds, start, start + length + 1);
    }
    const present = bytes.indexOf(true, probe);
    expect([set.size, set.nextMissing(probe), set.nextPresent(probe)]).toEqual([
      bytes.filter(Boolean).length,
      bytes.indexOf(false, probe),
      present < 0 ? Infinity : present,
    ]);
  });
});

test('any field value gives control records with sane numbers', () => {
  const names = [
    'cache-control',
    'age',
    'expires',
    'vary',
    'etag',
    'range',
    'if-range',
    'if-match',
    'if-none-match',
    'connection',
    'pragma',
  ];
  holds(fc.array(fc.tuple(fc.constantFrom(...names), junk)), (pairs) => {
    const fields = new Fields(pairs.flat());
    const { maxAge, sMaxAge, age, expires } = parseResponseControl(fields, NOW);
    for (const number of [maxAge, sMaxAge, age, expires, new RequestHead(fields, NOW).control.maxAge])
      expect(number === undefined || number >= 0).toBe(true);
  });
});

test('normalising for Vary ignores order, case and spaces of languages, and never merges different ones', () => {
  holds(fc.uniqueArray(word, { minLength: 2 }), space, (languages, gap) => {
    const normal = (list) => normaliseForVary('accept-language', list.join(`${gap},`));
    expect(normal(languages.toReversed().map((language) => language.toUpperCase()))).toBe(normal(languages));
    expect(normal(languages.slice(1))).not.toBe(normal(languages));
  });
});

test('a target keeps its path, has the origin that a browser would see, or is refused as a bad request', () => {
  holds(
    fc.oneof(
      junk,
      fc.domain(),
      fc.ipV4Extended(),
      fc.ipV6().map((address) => `[${address}]`),
    ),
    junk,
    (host, rest) => {
      const text = `http://${host}/${rest}`;
      let target;
      try {
        target = parseTarget(text);
      } catch (error) {
        return expect([error instanceof Problem, error.status]).toEqual([true, 400]);
      }
      expect(target.origin.url).toBe(new URL(text).origin);
      expect(text.split('#')[0].endsWith(target.path.slice(1))).toBe(true);
    },
  );
});

test("a pattern for a host's subdomains matches those, and nothing that only mentions it", () => {
  holds(fc.domain(), word, (domain, label) => {
    // Such a label has to be valid Punycode.
    fc.pre(!`${label}.x${domain}.${domain}`.includes('xn--'));
    const [urls, hosts] = [urlPattern(`*.${domain.toUpperCase()}/*`), new HostList([`*.${domain.toUpperCase()}`])];
    const cases = {
      [`https://${label}.${domain}:8/a?b`]: true,
      [`http://x${domain}/`]: false,
      [`http://${label}.${domain}.evil.test/`]: false,
      [`http://evil.test/${label}.${domain}/`]: false,
    };
    for (const [url, matches] of Object.entries(cases))
      expect([urls.test(url), hosts.match(parseTarget(url).origin) !== undefined]).toEqual([matches, matches]);
  });
});

test('sizes, durations and patterns give a value or a SyntaxError, and units multiply', () => {
  holds(junk, fc.nat(4000), space, (text, amount, gap) => {
    for (const parse of [parseSize, parseDuration, parseHostPattern, urlPattern]) {
      try {
        expect(parse(text)).not.toBeNaN();
      } catch (error) {
        expect(error.name).toBe('SyntaxError');
      }
    }
    expect([parseSize(`${amount}${gap}KiB`), parseSize(`${amount}kb`), parseDuration(`${amount}${gap}m 1s`)]).toEqual([
      1024 * amount,
      1000 * amount,
      60_000 * amount + 1000,
    ]);
  });
});

test('lines come back from every encoding and line end', () => {
  holds(
    fc.array(word.map((text) => `${text}é€😀`)),
    fc.constantFrom('\n', '\r\n', '\r'),
    fc.constantFrom('utf8', 'utf16le'),
    (lines, end, encoding) => {
      const text = decodeText(Buffer.from(`\ufeff# title${end}${lines.join(` # note${end}${end}`)}`, encoding), 'list');
      expect(meaningfulLines(text, 'list').map((line) => line.text)).toEqual(lines);
    },
  );
});

test('of the links in a Link field, exactly the preloads are found', () => {
  holds(
    fc.array(fc.tuple(word, fc.constantFrom('preload', '"preload"', 'next', '"prefetch"'))),
    space,
    (links, gap) => {
      const found = [];
      findPreloads(links.map(([name, rel]) => `</${name}>${gap};${gap}rel=${rel}`).join(), 'http://a.test/', (url) =>
        found.push(url.pathname),
      );
      expect(found).toEqual(links.filter(([, rel]) => rel.includes('preload')).map(([name]) => `/${name}`));
    },
  );
});

test('a WARC stream gives its bodies back however it is split, and a cut one never gives a short body', async () => {
  const record = (type, block) =>
    `WARC/1.1\r\nWARC-Type: ${type}\r\nWARC-Date: 2030-01-01T00:00:00Z\r\nWARC-Target-URI: http://a.test/\r\nContent-Length: ${block.length}\r\n\r\n${block}\r\n\r\n`;
  const framed = ([body, chunked]) =>
    chunked
      ? `Transfer-Encoding: chunked\r\n\r\n${body && `${body.length.toString(16)}\r\n${body}\r\n`}0\r\n\r\n`
      : `\r\n${body}`;
  const property = fc.asyncProperty(
    fc.array(fc.tuple(junk, fc.boolean()), { minLength: 1 }),
    fc.integer({ min: 1, max: 99 }),
    fc.option(fc.nat()),
    async (bodies, step, cut) => {
      const whole = bodies
        .map(
          (body) =>
            record('request', 'GET / HTTP/1.1\r\n\r\n') + record('response', `HTTP/1.1 200 OK\r\n${framed(body)}`),
        )
        .join('');
      const pieces =
        whole.slice(0, cut === null ? undefined : cut % whole.length).match(new RegExp(`[^]{1,${step}}`, 'g')) ?? [];
      const read = [];
      try {
        for await (const { body } of readWarc(
          Readable.from(pieces.map((piece) => Buffer.from(piece, 'latin1'))),
          1000,
        )) {
          if (body) read.push((await buffer(body)).toString('latin1'));
        }
      } catch (error) {
        expect(
          cut !== null &&
            (error instanceof BadRecord || /cut short|middle of a line|Content-Length/.test(error.message)),
        ).toBe(true);
      }
      expect(read).toEqual(bodies.map(([body]) => body).slice(0, cut === null ? undefined : read.length));
    },
  );
  await fc.assert(property);
});
