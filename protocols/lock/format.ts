import { ConfigError } from '../../config/validate';
import { messageOf } from '../../http/problem';
import { escapeByte, parseOrigin, parseTarget } from '../../http/target';
import type { Ref } from '../git/wire/refs';
import { type Answer, Lock } from './lock';

// The lock file: a line that names the format, and then sorted lines of words. docs/lock.md describes it.

const NAME = 'ngcache-lock';
const VERSION = '1';
const OBJECT_ID = /^(?:[\da-f]{40}|[\da-f]{64})$/;
const ANY = /^/;
const OF_ANSWER = {
  size: /^\d{1,15}$/,
  sha256: /^[\da-f]{64}$/i,
  coded: /^[\da-f]{64}$/,
  location: ANY,
  version: ANY,
  accept: ANY,
};
const OF_REF = { id: OBJECT_ID, peeled: OBJECT_ID, target: ANY };

export function formatLock({ answers, repositories, unchecked }: Lock): string {
  const lines = [...unchecked].map((request) => `${request} unchecked`);
  for (const [url, all] of answers)
    for (const answer of all) lines.push(`${url} ${answer.method} ${answer.status}${pairs(answer, OF_ANSWER)}`);
  for (const [url, refs] of repositories) {
    lines.push(`${url} git`);
    for (const { name, target, ...ids } of refs.values())
      lines.push(`${url} git ${escaped(name)}${pairs({ ...ids, target: target && escaped(target) }, OF_REF)}`);
  }
  return [`${NAME} ${VERSION}`, ...lines.sort(), ''].join('\n');
}

/** Throws a ConfigError that names the line. `name` is the file's. */
export function parseLock(text: string, name: string): Lock {
  const lock = new Lock();
  let hasBegun = false;
  for (const [index, whole] of text.split('\n').entries()) {
    const line = whole.replace(/(?:^|\s)#.*/, '').trim();
    if (line === '') continue;
    try {
      if (/^(?:<{7}|={7}|>{7}|\|{7})/.test(line))
        throw new Error('this is the mark of a merge conflict; resolve it, or write the lock again without --frozen');
      if (hasBegun) readLine(lock, line.split(/\s+/));
      else readFirstLine(line.split(/\s+/));
      hasBegun = true;
    } catch (error) {
      throw new ConfigError(`${name}:${index + 1}: ${messageOf(error)}`);
    }
  }
  if (!hasBegun) throw new ConfigError(`${name}: it is empty; write it with "ngcache run --lock" without --frozen`);
  return lock;
}

function readFirstLine([name, version = '', ...rest]: string[]): void {
  if (name !== NAME || !/^\d+$/.test(version) || rest.length > 0)
    throw new Error(`this is not a lock file of ngcache: it does not begin with "${NAME} ${VERSION}"`);
  if (version !== VERSION) throw new Error(`the format is ${version}, and this ngcache reads ${VERSION}; upgrade it`);
}

function readLine(lock: Lock, words: string[]): void {
  if (words.some((word) => /[^\x21-\x7e]/.test(word))) throw new Error('it has a character that is not plain ASCII');
  const [address = '', kind = '', third, ...rest] = words;
  const { url } = parseTarget(address);
  if (kind === 'git') {
    const refs = lock.refsOf(url);
    if (third === undefined) return;
    const ref = readRef(third, rest);
    if (JSON.stringify(refs.get(ref.name) ?? ref) !== JSON.stringify(ref))
      throw new Error(`${third} is listed twice; keep one`);
    refs.set(ref.name, ref);
  } else if (third === 'unchecked' && rest.length === 0) {
    lock.unchecked.add(`${parseOrigin(address).url} ${kind}`);
  } else if ((kind === 'GET' || kind === 'HEAD') && /^[2-9]\d\d$/.test(third ?? '')) {
    lock.add(url, readAnswer(kind, Number(third), rest));
  } else {
    throw new Error('expected "URL GET STATUS", "URL HEAD STATUS", "URL git" or "ORIGIN METHOD unchecked"');
  }
}

function readAnswer(method: Answer['method'], status: number, words: string[]): Answer {
  const { size, sha256, ...rest } = readPairs(words, OF_ANSWER);
  const isDownload = method === 'GET' && status < 300;
  if (isDownload && !(size && sha256)) throw new Error('a download needs both size= and sha256=');
  if (!isDownload && (size ?? sha256)) throw new Error('only a GET with a status below 300 has size= and sha256=');
  return { method, status, size: size ? Number(size) : undefined, sha256: sha256?.toLowerCase(), ...rest };
}

function readRef(name: string, words: string[]): Ref {
  const { id, peeled, target } = readPairs(words, OF_REF);
  if (!id && !target) throw new Error('a ref needs id=');
  return { name: refName(name), id, peeled, target: target && refName(target) };
}

/** It goes into a packet, where a space or a control character would begin something else. */
function refName(word: string): string {
  const name = word.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  if (!/^[\x21-\x7e\x80-\xff]{1,4096}$/.test(name)) throw new Error(`"${word.slice(0, 100)}" is not the name of a ref`);
  return name;
}

function readPairs<Key extends string>(words: string[], shapes: Record<Key, RegExp>): Partial<Record<Key, string>> {
  const values: Partial<Record<Key, string>> = {};
  for (const word of words) {
    const [, key = '', value = ''] = /^(\w+)=(.+)$/.exec(word) ?? [];
    if (!Object.hasOwn(shapes, key) || Object.hasOwn(values, key)) throw new Error(`"${word}" is not expected here`);
    if (!shapes[key as Key].test(value)) throw new Error(`"${value}" is not a valid ${key}`);
    values[key as Key] = value;
  }
  return values;
}

function pairs<Key extends string>(
  values: Partial<Record<NoInfer<Key>, unknown>>,
  shapes: Record<Key, RegExp>,
): string {
  const keys = (Object.keys(shapes) as Key[]).filter((key) => values[key] !== undefined);
  return keys.map((key) => ` ${key}=${String(values[key])}`).join('');
}

function escaped(name: string): string {
  return name.replace(/[^\x21-\x7e]|[%#]/g, escapeByte);
}
