import type { Transform, Writable } from 'node:stream';
import type { Decision } from '../policy/decision';
import type { EntityTag } from '../http/entity-tag';
import type { ReloadMode } from '../policy/caching/request';
import type { RequestCacheControl } from '../policy/caching/request-control';
import type { ResponseCacheControl } from '../policy/caching/response-control';
import type { Filter, FilterHost } from '../proxy/filters/types';
import type { Config } from '../config/schema';

/** Answers requests for a URL scheme. Its responses are not cached. */
export type SchemeHandler = (request: Request) => Response | Promise<Response>;

/** Sent in answer to a 401 from this origin, and to no other origin. Without `realm`, for any of its realms. */
export type Credentials = { readonly origin: string; readonly realm?: string } & (
  { readonly username: string; readonly password: string } | { readonly token: string }
);

export interface ClientOptions extends Pick<
  Config,
  'cache' | 'access' | 'upstream' | 'presets' | 'rules' | 'plugins' | 'limits' | 'timeouts'
> {
  /** What relative URLs are resolved against. */
  readonly baseUrl?: string | URL;
  /** 10 by default. */
  readonly maxRedirects?: number;
  /** For idempotent requests; 6 by default. */
  readonly maxRetries?: number;
  readonly credentials?: readonly Credentials[];
  /** By scheme, without the colon. */
  readonly schemes?: Readonly<Record<string, SchemeHandler>>;
  readonly filters?: readonly Filter[];
}

/** Lists are in order of preference, and may use `*` as in `image/*`. */
export interface Preferences {
  readonly types?: readonly string[];
  readonly refusedTypes?: readonly string[];
  readonly encodings?: readonly string[];
  readonly refusedEncodings?: readonly string[];
  readonly languages?: readonly string[];
  readonly charsets?: readonly string[];
  /** Inclusive byte positions; without `last`, to the end. */
  readonly range?: { readonly first: number; readonly last?: number };
}

/** What must hold for a write to happen. A version is an entity tag: parsed, or as in the ETag field. */
export type Precondition =
  'none' | 'match-any' | 'not-any' | { readonly match: string | EntityTag } | { readonly not: string | EntityTag };

export interface Progress {
  readonly direction: 'download' | 'upload';
  readonly bytes: number;
  readonly total: number | undefined;
}

export interface FetchInit extends RequestInit {
  readonly cache?: 'default' | 'no-store' | 'reload' | 'no-cache' | 'force-cache' | 'only-if-cached';
  readonly cacheControl?: Partial<RequestCacheControl>;
  readonly reload?: ReloadMode;
  readonly prefer?: Preferences;
  readonly precondition?: Precondition;
  /** Higher goes first among downloads that wait for one of `limits.originConnections`. */
  readonly priority?: 'high' | 'low' | 'auto';
  /** For this request alone. They run after those of the client that have the same `order`. */
  readonly filters?: readonly Filter[];
  onProgress?(progress: Progress): void;
}

export interface CachedResponse extends Response {
  readonly cacheControl: ResponseCacheControl;
  readonly decision: Decision;
}

export interface StoredVariant {
  readonly status: number;
  readonly headers: Headers;
  readonly cacheControl: ResponseCacheControl;
  /** The request fields that select it, normalised; null for one that has to be absent. */
  readonly selectedBy: Readonly<Record<string, string | null>>;
  readonly complete: boolean;
}

export interface Client extends FilterHost {
  fetch(input: string | URL | Request, init?: FetchInit): Promise<CachedResponse>;
  /** The file appears, or changes, only once it is whole. */
  download(url: string | URL, path: string, init?: FetchInit): Promise<{ bytes: number; decision: Decision }>;
  variants(url: string | URL): Promise<StoredVariant[]>;
  /** Breaks off what is in progress and closes the store. */
  close(): Promise<void>;
}

/** A path, a URL or a stream; or one of those with options. */
export type CopyDestination =
  | string
  | URL
  | Writable
  | {
      readonly to: string | URL | Writable;
      /** PUT by default. */
      readonly method?: 'PUT' | 'POST';
      readonly headers?: Readonly<Record<string, string>>;
      readonly convert?: 'gzip' | 'gunzip' | (() => Transform);
      readonly precondition?: Precondition;
    };

export interface CopyOptions {
  /** By default one with default options, for this copy alone. */
  readonly client?: Client;
  /** For the source. */
  readonly headers?: Readonly<Record<string, string>>;
  readonly signal?: AbortSignal;
  /** `index` is the destination's place in the list. */
  onProgress?(progress: { index: number; bytes: number; total: number | undefined }): void;
}

export interface CopyResult {
  readonly ok: boolean;
  /** Handed to the destination, after any conversion. */
  readonly bytes: number;
  readonly status?: number;
  readonly error?: Error;
}
