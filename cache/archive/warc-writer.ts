import { createHash, randomUUID } from 'node:crypto';
import { version } from '../../config/version';
import type { Variant } from '../variant';
import type { Mark } from './capture';
import { isSecret } from '../../policy/sharing/credentials';
import { FIELD_NAME, Fields } from '../../http/fields';
import { parseTarget } from '../../http/target';

/** A WARC 1.1 record, in pieces. */
export type WarcRecord = () => AsyncGenerator<Buffer>;

export function infoRecord(now: number): WarcRecord {
  const block = Buffer.from(`software: ngcache/${version}\r\nformat: WARC File Format 1.1\r\n`);
  return record(newId(), 'warcinfo', now, { 'Content-Type': 'application/warc-fields' }, block);
}

/** A request with just the fields that select the variant, and then the response. */
export function exchangeRecords(
  key: string,
  variant: Variant,
  marks: readonly Mark[],
  body: AsyncIterable<Buffer>,
  lockedAs?: string,
): WarcRecord[] {
  const { status, statusText, selector, receivedAt, provenance, body: stored, age } = variant.record;
  const { origin, path } = parseTarget(key);
  const selecting = selector.flatMap(([name, value]) =>
    value === null || !FIELD_NAME.test(name) ? [] : [name, value],
  );
  const request = `${variant.method ?? 'GET'} ${path} HTTP/1.1\r\n${new Fields(['Host', origin.authority, ...selecting]).toString()}\r\n`;
  let fields = variant.head.fields.filter((name) => !isSecret(name));
  if (age >= 1) fields = fields.with('Age', String(Math.floor(age)));
  const response = `HTTP/1.1 ${status} ${statusText}\r\n${fields.toString()}\r\n`;
  const sha256 = stored.sha256 ?? (variant.bytes && createHash('sha256').update(variant.bytes).digest('hex'));
  const id = newId();
  const about = (type: string): Record<string, string> => ({
    'WARC-Target-URI': key,
    'Content-Type': `application/http; msgtype=${type}`,
  });
  const described = {
    ...about('response'),
    ...(provenance.address && { 'WARC-IP-Address': provenance.address }),
    // Who may have a response depends on whether it came through a redirect.
    ...(provenance.redirect && {
      'Ngcache-Redirect': JSON.stringify({ redirect: provenance.redirect, source: provenance.source }),
    }),
    ...(marks.length > 0 && { 'Ngcache-Marks': marks.join(', ') }),
    ...(lockedAs && { 'Ngcache-Locked-As': lockedAs }),
    ...(sha256 && { 'WARC-Payload-Digest': `sha256:${sha256}` }),
  };
  return [
    record(
      newId(),
      'request',
      receivedAt,
      { ...about('request'), 'WARC-Concurrent-To': id },
      Buffer.from(request, 'latin1'),
    ),
    record(id, 'response', receivedAt, described, Buffer.from(response, 'latin1'), {
      chunks: body,
      length: stored.size,
    }),
  ];
}

function record(
  id: string,
  type: string,
  date: number,
  own: Record<string, string>,
  start: Buffer,
  rest?: { chunks: AsyncIterable<Buffer>; length: number },
): WarcRecord {
  const fields = Fields.of({
    'WARC-Type': type,
    'WARC-Record-ID': id,
    'WARC-Date': new Date(date).toISOString(),
    ...own,
    'Content-Length': String(start.length + (rest?.length ?? 0)),
  });
  return async function* () {
    yield Buffer.concat([Buffer.from(`WARC/1.1\r\n${fields.toString()}\r\n`, 'latin1'), start]);
    if (rest) yield* rest.chunks;
    yield Buffer.from('\r\n\r\n');
  };
}

function newId(): string {
  return `<urn:uuid:${randomUUID()}>`;
}
