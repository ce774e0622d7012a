/** In milliseconds. */
const CHECK_EVERY = 50;

/** Keys that this process has claimed from others. Each is given back once nothing more is happening to it here. */
export class Claims<Claim> {
  private readonly held = new Map<string, { key: string; claim: Claim; idleChecks: number }>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly isBusyWith: (key: string) => boolean,
    private readonly giveBack: (name: string, claim: Claim) => void,
  ) {}

  /** The claim under this name. Asking counts as using it. */
  get(name: string): Claim | undefined {
    const held = this.held.get(name);
    if (held) held.idleChecks = 0;
    return held?.claim;
  }

  claims(): Claim[] {
    return [...this.held.values()].map(({ claim }) => claim);
  }

  add(name: string, key: string, claim: Claim): void {
    this.held.set(name, { key, claim, idleChecks: 0 });
    this.timer ??= setInterval(() => this.check(), CHECK_EVERY).unref();
  }

  close(): void {
    clearInterval(this.timer);
    for (const [name, { claim }] of this.held) this.giveBack(name, claim);
    this.held.clear();
  }

  private check(): void {
    for (const [name, held] of this.held) {
      const { key, claim } = held;
      held.idleChecks = this.isBusyWith(key) ? 0 : held.idleChecks + 1;
      // Twice, because the request that made the claim may not have got to the origin yet.
      if (held.idleChecks < 2) continue;
      this.held.delete(name);
      this.giveBack(name, claim);
    }
    if (this.held.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
