import type { Logger } from 'pino';
import type { CacheRequest, Client, Fetcher, Reply, Upload } from '../../cache/contract';
import type { MirrorSetting } from '../../config/mirror-schema';
import type { Fields } from '../../http/fields';
import type { Target } from '../../http/target';
import type { ProtocolHost } from '../protocol';

export interface Mirror extends MirrorSetting {
  readonly name: string;
}

/** A request that names a path and not a whole URL, from a client that has been admitted. */
export interface MirrorRequest {
  readonly method: string;
  /** With the query. It has no `..` segment, in any spelling. */
  readonly path: string;
  /** Without cookies, and without the login for this proxy. */
  readonly fields: Fields;
  readonly client: Client;
  /** The scheme and Host by which the client knows this proxy. It may be forged: it is only for this client's answer. */
  readonly ownUrl: string;
}

/** Passes a request on to the protocols and the cache. */
export type Onward = (request: CacheRequest, reply: Reply) => void;

/** What a mirror asks of an origin. Access rules, filters and rules see this, as they would a proxy client's request. */
export interface Mirrored {
  readonly mirror: Mirror;
  readonly target: Target;
  /** Credentials among them are dropped if a filter or a rule sends the request to another origin. */
  readonly fields: Fields;
  /** Takes over after the rules: to wrap the reply, or to do more than pass the request on. */
  serve?(request: CacheRequest, reply: Reply, onward: Onward): void;
}

/** An answer for which no origin is asked. */
export interface OwnAnswer {
  readonly status: number;
  readonly fields: Record<string, string>;
  readonly body: Buffer;
}

/** One value of `kind`. */
export interface MirrorKind {
  readonly name: Mirror['kind'];
  /**
   * Undefined leaves the request to the next kind, and a Problem that is thrown refuses it. `mirrors` are those of this
   * kind, at least one. It must send nothing, because `explain` calls it too.
   */
  claim(request: MirrorRequest, mirrors: readonly Mirror[]): Mirrored | OwnAnswer | undefined;
}

export interface FurtherRequest {
  readonly method: string;
  readonly target: Target;
  readonly fields: Fields;
  readonly upload?: Upload;
  readonly fetcher?: Fetcher;
}

/** What a kind works with. */
export interface MirrorHost extends ProtocolHost {
  readonly log: Logger;
  /** Makes a further request for a client, under its access rules and the rules. A refusal goes to `reply.problem`. */
  send(client: Client, request: FurtherRequest, reply: Reply): void;
}

export type MirrorKindFactory = (host: MirrorHost) => MirrorKind;
