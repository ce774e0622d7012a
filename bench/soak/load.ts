import type { World } from './world';

export interface SoakLoad {
  weight: number;
  /** The run fails unless `act` resolves to true at least once, which says that the cache had the answer. */
  mustHit?: true;
  act(world: World, signal: AbortSignal): Promise<unknown>;
}
