import { printTable } from '../harness/results';
import { percent, whole } from '../harness/units';
import { timeWithoutCore } from '../harness/usage';
import { WrongAnswer } from '../load/client';
import { LOADS } from './loads';
import type { World } from './world';

/** Longer than any stall, hang and run of retries that the soak brings about. */
const PATIENCE = 45_000;
/** Faults break a few transfers in a hundred. Without a bound, a proxy that broke them all would pass. */
const MOST_BROKEN = 0.2;
/** A share of fewer requests than this says little. */
const FEWEST_TO_JUDGE = 50;
/** For each load. */
const MOST_NOTED = 3;

type Outcome = 'right' | 'broken' | 'killed' | 'hung' | 'wrong';

/** Clients that draw loads at random, and the record of how they fared. */
export class Traffic {
  readonly outcomes: Record<string, Record<Outcome, number>> = {};
  /** Of the loads that must hit: the right answers that came from the cache. */
  readonly hits: Record<string, number> = {};
  /** Why transfers broke. */
  readonly causes: Record<string, number> = {};
  private readonly faults: string[] = [];
  private readonly draw: () => string;

  constructor(
    private readonly world: World,
    loads: readonly string[],
  ) {
    for (const name of loads) this.outcomes[name] = { right: 0, broken: 0, killed: 0, hung: 0, wrong: 0 };
    for (const name of loads) if (LOADS[name]!.mustHit) this.hits[name] = 0;
    this.draw = world.random.weighted(loads.map((name) => [name, LOADS[name]!.weight]));
  }

  async act(name = this.draw()): Promise<void> {
    await this.world.restarting;
    this.outcomes[name]![await this.attempt(name)]++;
  }

  failures(): string[] {
    const failing = Object.entries(this.outcomes).flatMap(([name, { right, broken }]) => {
      if (right === 0) return [`${name}: never succeeded`];
      if (this.hits[name] === 0) return [`${name}: never came from the cache`];
      const share = broken / (right + broken);
      return right + broken >= FEWEST_TO_JUDGE && share > MOST_BROKEN ? [`${name}: ${percent(share)} broke`] : [];
    });
    return [...this.faults, ...failing];
  }

  print(): void {
    printTable('Requests', [
      ['Load', 'Right', 'Broken', 'Cut by a kill', 'Hung', 'Wrong', 'Hits'],
      ...Object.entries(this.outcomes).map(([name, counts]) => [
        name,
        ...Object.values(counts).map(whole),
        name in this.hits ? whole(this.hits[name]!) : '',
      ]),
    ]);
  }

  private async attempt(name: string): Promise<Outcome> {
    const { proxy } = this.world;
    const waitedBefore = timeWithoutCore();
    const patience = new AbortController();
    const timer = setTimeout(() => patience.abort(), PATIENCE);
    try {
      const isHit = await LOADS[name]!.act(this.world, patience.signal);
      if (name in this.hits && isHit === true) this.hits[name]!++;
      return 'right';
    } catch (error) {
      const { message } = error as Error;
      if (error instanceof WrongAnswer) return this.note(name, 'wrong', message);
      if (patience.signal.aborted) {
        const waited = whole((timeWithoutCore() - waitedBefore) / 1000);
        return this.note(
          name,
          'hung',
          `no end after ${PATIENCE / 1000} s, in which the soak had no core for ${waited} s`,
        );
      }
      if (this.world.restarting || this.world.proxy !== proxy) return 'killed';
      this.causes[message] = (this.causes[message] ?? 0) + 1;
      return 'broken';
    } finally {
      clearTimeout(timer);
    }
  }

  /** Says it at once too, so that nobody waits an hour for a run that has failed. */
  private note(name: string, outcome: Outcome, fault: string): Outcome {
    if (this.outcomes[name]![outcome] >= MOST_NOTED) return outcome;
    this.faults.push(`${name}: ${fault}`);
    console.log(`${outcome}: ${name}: ${fault}`);
    return outcome;
  }
}
