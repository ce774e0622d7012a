import type { Logger } from 'pino';

/** In milliseconds. The rest after a failure doubles each time. */
const FIRST_REST = 10_000;
const LONGEST_REST = 300_000;
const WARN_EVERY = 3_600_000;
const SLOW = 'it is slow: its delays add up to more than timeouts.bucket';

/** Whether the bucket is worth asking. After a failure it is left alone for a while, so an outage costs one wait. */
export class Health {
  private readonly causes: { read?: string; write?: string } = {};
  private readonly restsUntil = { read: 0, write: 0 };
  private rest = FIRST_REST;
  private failedAt = -Infinity;
  private warnedAt = -Infinity;
  /** How long look-ups have held requests up beyond what a sound bucket needs, in milliseconds. */
  private delay = 0;

  constructor(
    private readonly log: Logger,
    private readonly url: string,
    private readonly timeout: number,
  ) {}

  get failure(): string | undefined {
    return this.causes.read ?? this.causes.write;
  }

  /** No client waits for the bucket again until a request in the background has succeeded. */
  get isReadable(): boolean {
    return this.causes.read === undefined;
  }

  get isWritable(): boolean {
    return this.isReadable && performance.now() >= this.restsUntil.write;
  }

  get mayProbe(): boolean {
    return performance.now() >= this.restsUntil.read;
  }

  failed(access: 'read' | 'write', cause: string): void {
    const now = performance.now();
    if (now < this.restsUntil[access]) return;
    this.rest = now - this.failedAt > 2 * LONGEST_REST ? FIRST_REST : Math.min(2 * this.rest, LONGEST_REST);
    this.failedAt = now;
    this.restsUntil[access] = now + this.rest;
    this.causes[access] = cause;
    this.delay = 0;
    if (now - this.warnedAt < WARN_EVERY) return;
    this.warnedAt = now;
    const effect = access === 'read' ? 'is failing, so it is left out' : 'takes no uploads, so it is only read';
    this.log.warn({ bucket: this.url, cause }, `The bucket ${effect} for now`);
  }

  worked(access: 'read' | 'write', milliseconds: number): void {
    if (this.causes[access] === undefined || performance.now() < this.restsUntil[access]) return;
    if (this.causes[access] === SLOW && milliseconds > this.usual) return this.failed(access, SLOW);
    this.causes[access] = undefined;
    this.log.info({ bucket: this.url }, 'The bucket works again');
  }

  /** A bucket that answers each of a thousand look-ups just in time would cost a build more than one that is down. */
  lookedUp(milliseconds: number, atOnce: number): void {
    this.delay = Math.max(0, this.delay + (milliseconds - this.usual) / atOnce);
    if (this.delay > this.timeout) this.failed('read', SLOW);
  }

  /** For the body after a look-up, which has been credited for being quick already. */
  waited(milliseconds: number, atOnce: number): void {
    if (milliseconds > this.usual) this.lookedUp(milliseconds, atOnce);
  }

  private get usual(): number {
    return this.timeout / 10;
  }
}
