import type { Process } from '../../admin/process';
import type { Settings } from '../../config/schema';
import type { ListenAddress } from '../../config/values';
import type { PrivateAddress } from './private-socket';

/** What a worker can ask of the primary. */
export interface PrimaryMethods {
  ready(): void;
  /** Where the other workers reach the caller. */
  reachableAt(address: PrivateAddress): void;
  /** The socket of the worker that owns the key, or undefined if that is now the caller. */
  claim(key: string): PrivateAddress | undefined;
  release(key: string): void;
  /** Resolves when every process knows what the indexes that have arrived make stale. */
  settleIndexes(): Promise<void>;
  /** Has the other processes invalidate a key, where a read-only directory cannot tell them. */
  invalidate(key: string): void;
}

/** What the primary can ask of a worker. */
export interface WorkerMethods {
  start(settings: Settings, admin: ListenAddress | undefined): Promise<ListenAddress>;
  ask(question: keyof Process, args: unknown[]): unknown;
  invalidate(key: string): void;
  reload(settings: Settings): Promise<void>;
  /** The worker goes on answering the others until the primary lets go of it. */
  drain(grace: number): Promise<void>;
  close(): Promise<void>;
}
