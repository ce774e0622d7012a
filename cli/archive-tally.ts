import { formatSize } from '../config/quantities';
import { counted } from './output';

/** What an export or import took, and what it left out and why. */
export class Tally {
  responses = 0;
  private bytes = 0;
  private readonly skipped: Record<string, number> = {};

  count(skipped: string | undefined, bytes: number): void {
    if (skipped === undefined) {
      this.responses++;
      this.bytes += bytes;
    } else {
      this.skipped[skipped] = (this.skipped[skipped] ?? 0) + 1;
    }
  }

  toJson(verb: string): object {
    return { [verb]: this.responses, bytes: this.bytes, skipped: this.skipped };
  }

  toLines(verb: string): string[] {
    const leftOut = Object.entries(this.skipped).map(([reason, count]) => `Left out ${count}: ${reason}`);
    return [`${verb} ${counted(this.responses, 'response')}, ${formatSize(this.bytes)}`, ...leftOut];
  }
}
