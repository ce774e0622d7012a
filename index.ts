// The whole public API. Whatever is exported here has to keep working in every later release.

export { createProxy, type Proxy, type ProxyOptions } from './server/create-proxy';
export { createClient } from './client/client';
export { copy } from './client/copy';
export { ConflictError, NetworkError, NotAcceptableError, StatusError } from './client/errors';
export { ConfigError } from './config/validate';

export type * from './client/types';
export type { Decision } from './policy/decision';
export type { EntityTag } from './http/entity-tag';
export type { ReloadMode } from './policy/caching/request';
export type { RequestCacheControl } from './policy/caching/request-control';
export type { ResponseCacheControl } from './policy/caching/response-control';
export type { Filter, FilterRequest, FilterResponse, Plugin } from './proxy/filters/types';
