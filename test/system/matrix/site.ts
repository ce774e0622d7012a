import { createHash, randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';

// A handler takes `{ method, url, headers, body }` and returns `{ status, fields, body, isRefetched }`.
// `isPack` marks an answer to a POST as a download.

export const PUBLISHED_AT = new Date('2024-02-29T12:00:00Z');

export const digest = (algorithm, bytes, encoding = 'hex') => createHash(algorithm).update(bytes).digest(encoding);

export const notFound = () => ({ status: 404, fields: { 'content-type': 'text/plain' }, body: 'Not found\n' });

/** A handler for each path. */
export function site(paths, otherwise = notFound) {
  return (request) => (paths[decodeURIComponent(request.url.pathname)] ?? otherwise)(request);
}

/**
 * A file with both validators, unless `fields` sets one to null. One that has neither and no lifetime has to be
 * downloaded by every run: say `isRefetched`. With `compresses`, it is sent as gzip to a client that takes it.
 */
export function resource(content, fields = {}, { compresses = false, isRefetched = false } = {}) {
  const whole = Buffer.from(
    typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
  );
  const defaults = {
    'content-type':
      typeof content === 'string' || Buffer.isBuffer(content) ? 'application/octet-stream' : 'application/json',
    etag: `"${digest('md5', whole)}"`,
    'last-modified': PUBLISHED_AT.toUTCString(),
  };
  return ({ headers }) => {
    const head = Object.fromEntries(Object.entries({ ...defaults, ...fields }).filter(([, value]) => value !== null));
    const isCompressed = compresses && /\bgzip\b/.test(headers['accept-encoding']);
    if (isCompressed && head.etag) head.etag = `W/${head.etag}`;
    if (isUnchanged(headers, head)) return { status: 304, fields: head };
    if (isCompressed) return { fields: { ...head, 'content-encoding': 'gzip' }, body: gzipSync(whole), isRefetched };
    head['accept-ranges'] = 'bytes';
    const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(headers.range) ?? [];
    if (first === undefined || Number(first) >= whole.length) return { fields: head, body: whole, isRefetched };
    const body = whole.subarray(Number(first), last ? Number(last) + 1 : undefined);
    head['content-range'] = `bytes ${first}-${Number(first) + body.length - 1}/${whole.length}`;
    return { status: 206, fields: head, body, isRefetched };
  };
}

function isUnchanged(headers, { etag, 'last-modified': modified }) {
  const opaque = (tag) => tag?.trim().replace(/^W\//, '');
  if (headers['if-none-match']) return headers['if-none-match'].split(',').map(opaque).includes(opaque(etag));
  return Date.parse(headers['if-modified-since']) >= Date.parse(modified);
}

/** The paths of every file under `root`, served at `prefix`. `fieldsOf` is given each path. */
export function directory(root, prefix, fieldsOf = () => ({})) {
  const names = readdirSync(root, { recursive: true }).filter((name) => statSync(join(root, name)).isFile());
  return Object.fromEntries(
    names.map((name) => [`${prefix}/${name}`, resource(readFileSync(join(root, name)), fieldsOf(name))]),
  );
}

export function redirect(status, location, fields = {}) {
  return () => ({ status, fields: { location: typeof location === 'string' ? location : location(), ...fields } });
}

/** Object storage that honours only the URLs it signed. No two are the same. */
export function signedStorage(parameter, handler) {
  const signatures = new Set();
  return {
    sign(url) {
      const signature = randomBytes(24).toString('hex');
      signatures.add(signature);
      return `${url}&${parameter}=${signature}`;
    },
    handler: (request) =>
      signatures.has(request.url.searchParams.get(parameter)) ? handler(request) : { status: 403 },
  };
}
