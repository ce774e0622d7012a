import type { Counters, Process } from './process';

/** The processes that serve traffic, asked as one. */
export class Processes {
  /** `retired` has the counters of processes that have gone, so that totals never fall. */
  constructor(
    private readonly list: () => readonly Process[],
    readonly retired: () => Counters | undefined = () => undefined,
  ) {}

  /** A process that dies while it is asked is left out. */
  async ask<Answer>(question: (each: Process) => Answer): Promise<Awaited<Answer>[]> {
    const outcomes = await Promise.allSettled(this.list().map(question));
    return outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
  }

  /** Resolves when each has written out its changes, and has seen those of the others. */
  async settle(): Promise<void> {
    await this.ask((each) => each.settle());
    await this.ask((each) => each.catchUp());
  }
}

/** Adds up the numbers of objects of one shape. Of any other value the first counts. */
export function sumOf<Value>(values: readonly Value[]): Value {
  const [first] = values;
  if (typeof first === 'number') return (values as readonly number[]).reduce((sum, value) => sum + value) as Value;
  if (typeof first !== 'object' || first === null) return first!;
  const records = values as readonly Record<string, unknown>[];
  const keys = new Set(records.flatMap((record) => Object.keys(record)));
  return Object.fromEntries(
    [...keys].map((key) => [key, sumOf(records.flatMap((record) => record[key] ?? []))]),
  ) as Value;
}
