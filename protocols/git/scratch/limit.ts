/** Lets a number of jobs run at once. The others wait, in the order in which they came. */
export class Limit {
  private readonly waiting = new Set<() => void>();

  constructor(private free: number) {}

  /** Resolves when the job may start, to a function that it calls once at its end. */
  async enter(signal: AbortSignal): Promise<() => void> {
    signal.throwIfAborted();
    if (this.free > 0) this.free--;
    else await this.wait(signal);
    return () => {
      const [next] = this.waiting;
      if (next) next();
      else this.free++;
    };
  }

  private wait(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const giveUp = (): void => (this.waiting.delete(start), reject(signal.reason));
      const start = (): void => (this.waiting.delete(start), signal.removeEventListener('abort', giveUp), resolve());
      this.waiting.add(start);
      signal.addEventListener('abort', giveUp, { once: true });
    });
  }
}
