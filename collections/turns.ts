/** Runs the work for each name one piece at a time, in the order in which it was asked for. */
export class Turns {
  private readonly last = new Map<string, Promise<unknown>>();

  take<Result>(name: string, work: () => Promise<Result>): Promise<Result> {
    const result = (this.last.get(name) ?? Promise.resolve()).then(work);
    const over: Promise<unknown> = result
      .catch(() => {})
      .then(() => this.last.get(name) === over && this.last.delete(name));
    this.last.set(name, over);
    return result;
  }

  has(name: string): boolean {
    return this.last.has(name);
  }

  /** Resolves when the work that has been asked for so far is over. */
  async settleCurrent(): Promise<void> {
    await Promise.all(this.last.values());
  }

  async settle(): Promise<void> {
    while (this.last.size > 0) await this.settleCurrent();
  }
}
