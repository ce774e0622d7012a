import { STATUS_CODES } from 'node:http';
import { FIELD_NAME, Fields, trimSpace } from '../fields';
import { ParseFailure, tooLarge } from '../parse-failure';
import { type Repaired, repairResponse, repairTrailers } from '../repair';

export interface Http2Head extends Repaired {
  readonly status: number;
  readonly statusText: string;
  readonly hasBody: boolean;
}

/** A response's field block, with the repairs that it would get in HTTP/1.1. */
export function parseHead(method: string, lines: string[], maxSize: number): Http2Head | ParseFailure {
  if (isLarger(lines, maxSize)) return tooLarge('head');
  const digits = /^\s*([1-9]\d\d)(?:\s[^,]*)?$/.exec(new Fields(lines).get(':status') ?? '')?.[1];
  if (digits === undefined) return new ParseFailure('it has no valid status');
  const status = Number(digits);
  if (status === 101) return new ParseFailure('it is a 101 that was not asked for');
  const hasBody = method !== 'HEAD' && status >= 200 && status !== 204 && status !== 304;
  const fields = regularFields(lines);
  const repaired = repairResponse(status, fields, hasBody);
  if (repaired instanceof ParseFailure) return repaired;
  // A gateway that let this field through may have let the coding through too.
  const doubt = hasBody && fields.has('transfer-encoding') ? 'it has Transfer-Encoding in HTTP/2' : repaired.doubt;
  return { ...repaired, status, statusText: STATUS_CODES[status] ?? '', hasBody, doubt };
}

export function parseTrailers(lines: string[], maxSize: number): Fields | ParseFailure {
  return isLarger(lines, maxSize) ? tooLarge('trailer section') : repairTrailers(regularFields(lines));
}

function isLarger(lines: string[], maxSize: number): boolean {
  return lines.reduce((size, text) => size + text.length + 2, 0) > maxSize;
}

function regularFields(lines: string[]): Fields {
  return new Fields(lines.map(trimSpace)).filter((name) => FIELD_NAME.test(name));
}
