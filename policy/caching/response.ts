import type { Fields } from '../../http/fields';
import { type ContentRange, parseContentRange } from '../../http/ranges';
import { parseResponseControl, type ResponseCacheControl } from './response-control';

/** How a response was obtained. */
export interface Provenance {
  /** The origin's IP address; '' behind a parent proxy. */
  readonly address?: string;
  /** Why the end of the body cannot be trusted, if it cannot. Such a response is never stored. */
  readonly doubt?: string;
  /** Where the first redirect pointed, without its query, if the proxy followed one. */
  readonly redirect?: string;
  /** Where the redirects ended. `url` has no query, and `query` is a fingerprint of it without its signature. */
  readonly source?: {
    readonly origin: string;
    readonly address?: string;
    readonly url?: string;
    readonly query?: string;
    /** A fingerprint of the parameters that may be either a signature or a user's name for the file. */
    readonly token?: string;
  };
}

/** A status line and end-to-end fields. Content-Length is there whenever the length is known. */
export class ResponseHead {
  private controlMemo: ResponseCacheControl | undefined;

  constructor(
    readonly status: number,
    readonly statusText: string,
    readonly fields: Fields,
    readonly receivedAt: number,
    readonly provenance: Provenance = {},
  ) {}

  get control(): ResponseCacheControl {
    return (this.controlMemo ??= parseResponseControl(this.fields, this.receivedAt));
  }

  /** The length of this message's content. */
  get contentLength(): number | undefined {
    if (this.status === 204) return 0;
    const text = this.fields.get('content-length');
    return text !== undefined && /^\d{1,15}$/.test(text) ? Number(text) : undefined;
  }

  /** The single range in a 206, if its fields agree about it. */
  get contentRange(): ContentRange | undefined {
    const range = this.status === 206 ? parseContentRange(this.fields.get('content-range')) : undefined;
    const length = this.contentLength;
    return range && (length === undefined || length === range.end - range.start) ? range : undefined;
  }

  /** The length of the whole representation. */
  get fullLength(): number | undefined {
    return this.status === 206 ? this.contentRange?.length : this.contentLength;
  }

  /** In lower case, without parameters. */
  get mediaType(): string {
    const type = this.fields.get('content-type') ?? '';
    const end = type.indexOf(';');
    return (end < 0 ? type : type.slice(0, end)).trim().toLowerCase();
  }

  withFields(fields: Fields): ResponseHead {
    return new ResponseHead(this.status, this.statusText, fields, this.receivedAt, this.provenance);
  }
}

/** RFC 9112 §6.3 */
export function hasContent(method: string, status: number): boolean {
  return method !== 'HEAD' && status >= 200 && status !== 204 && status !== 304;
}

export function isRedirect(status: number): boolean {
  return status === 301 || status === 302 || status === 303 || status === 307 || status === 308;
}
