import { randomBytes } from 'node:crypto';
import { createWriteStream, type Stats } from 'node:fs';
import { link, open, realpath, rename, rm, stat } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { lookup } from 'mime-types';
import { Fields } from '../http/fields';
import { formatHttpDate } from '../http/date';
import { answerFor } from '../policy/caching/preconditions';
import { codeOf } from '../http/problem';
import { formatContentRange } from '../http/ranges';
import { RequestHead } from '../policy/caching/request';
import { ResponseHead } from '../policy/caching/response';
import { fieldsOf, headersOf } from '../proxy/filters/web';
import { webStream } from './responses';

/** `file:` for the library: GET and HEAD with ranges, and an atomic PUT, all with preconditions. */
export async function fileScheme(request: Request): Promise<Response> {
  const path = fileURLToPath(request.url);
  const head = new RequestHead(fieldsOf(request.headers), Date.now());
  if (request.method === 'PUT') return write(path, request, head);
  if (request.method === 'GET' || request.method === 'HEAD') return read(path, request, head);
  return new Response(null, { status: 405, statusText: 'Method Not Allowed', headers: { allow: 'GET, HEAD, PUT' } });
}

async function read(path: string, { method, signal }: Request, request: RequestHead): Promise<Response> {
  const file = await open(path).catch(unlessMissing);
  if (!file) return new Response(null, { status: 404, statusText: 'No Such File' });
  const stats = await file.stat();
  const stored = describe(path, stats);
  const answer = answerFor(method, request, stored);
  const range = answer.kind === 'ranges' && answer.ranges.length === 1 ? answer.ranges[0] : undefined;
  const status = {
    whole: 200,
    ranges: range ? 206 : 200,
    'not-modified': 304,
    'precondition-failed': 412,
    unsatisfiable: 416,
  }[answer.kind];
  const headers = headersOf(stored.fields);
  if (method === 'HEAD' || status > 206 || stats.isDirectory()) {
    await file.close();
    if (stats.isDirectory()) throw new TypeError(`${path} is a directory.`);
    return new Response(null, { status, headers });
  }
  if (range) headers.set('content-range', formatContentRange(range, stats.size));
  if (range) headers.set('content-length', String(range.end - range.start));
  // A file that grows meanwhile is read only as far as its length was stated.
  const { start, end } =
    range ?? (stored.contentLength ? { start: 0, end: stats.size } : { start: undefined, end: Infinity });
  return new Response(webStream(file.createReadStream({ start, end: end - 1, signal })), { status, headers });
}

async function write(given: string, { body, signal }: Request, request: RequestHead): Promise<Response> {
  const path = (await realpath(given).catch(unlessMissing)) ?? given;
  const conflict = (): Response => new Response(null, { status: 412, statusText: 'Precondition Failed' });
  const holds = async (): Promise<boolean> => {
    const stats = await stat(path).catch(unlessMissing);
    return stats
      ? answerFor('PUT', request, describe(path, stats)).kind === 'whole'
      : request.control.ifMatch === undefined;
  };
  const before = await stat(path).catch(unlessMissing);
  if (before?.isDirectory()) throw new TypeError(`${path} is a directory; name a file in it.`);
  if (!(await holds())) return conflict();
  // A device or a pipe must be written to, not replaced.
  if (before && !before.isFile()) {
    await pipeline(body ?? [], createWriteStream(path), { signal });
    return new Response(null, { status: 204 });
  }
  const draft = `${path}.${randomBytes(4).toString('hex')}.part`;
  try {
    const file = await open(draft, 'wx', before?.mode).catch((error: Error) =>
      Promise.reject(
        new TypeError(
          `${path} cannot be written (${codeOf(error) === 'ENOENT' ? 'no such directory' : codeOf(error)}).`,
          { cause: error },
        ),
      ),
    );
    await pipeline(body ?? [], file.createWriteStream({ flush: true, highWaterMark: 1024 * 1024 }), { signal });
    if (!(await holds())) return conflict();
    // Unlike rename, link fails if the file has appeared in this last moment.
    await (request.control.ifNoneMatch === '*' ? link : rename)(draft, path);
    return new Response(null, { status: before ? 204 : 201, headers: { etag: tagOf(await stat(path)) } });
  } catch (error) {
    if (codeOf(error) === 'EEXIST') return conflict();
    throw error;
  } finally {
    await rm(draft, { force: true });
  }
}

function describe(path: string, stats: Stats): ResponseHead {
  const fields = Fields.of({
    'Content-Type': lookup(path) || 'application/octet-stream',
    ...(stats.isFile() && {
      'Content-Length': String(stats.size),
      ETag: tagOf(stats),
      'Last-Modified': formatHttpDate(stats.mtimeMs),
    }),
  });
  return new ResponseHead(200, 'OK', fields, Date.now());
}

function tagOf({ ino, size, mtimeMs }: Stats): string {
  return `"${[ino, size, mtimeMs].map((number) => number.toString(36)).join('-')}"`;
}

function unlessMissing(error: Error): undefined {
  if (codeOf(error) !== 'ENOENT') throw error;
}
