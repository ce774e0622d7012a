import type { Child } from '../harness/child';
import type { Scope } from '../harness/scope';

/** What every proxy is given alike. Sizes are in bytes. */
export interface Setup {
  memorySize: number;
  diskSize: number;
  originPort: number;
  core?: number;
  /** Asks it to intercept HTTPS, and to trust this PEM root at the origin. */
  originCa?: string;
}

export interface RunningProxy {
  readonly port: number;
  readonly child: Child;
  /** The PEM root of the certificates that it makes, if it intercepts. */
  readonly ca?: string;
  /** It stands in for the origin, so clients send it no CONNECT. */
  readonly isReverse?: boolean;
}

export type Ability = 'forward' | 'tunnel' | 'intercept' | 'http2';

export interface Contender {
  readonly name: string;
  readonly version: string;
  readonly abilities: readonly Ability[];
  start(scope: Scope, setup: Setup): Promise<RunningProxy>;
}
