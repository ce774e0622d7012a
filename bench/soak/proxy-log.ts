import { readFileSync } from 'node:fs';

/** Counts the proxy's warnings and errors. Each start of the proxy empties its log. */
export class ProxyLog {
  readonly counts: Record<string, number> = {};
  /** The last lines that were read, which name the cause of a crash. */
  end = '';

  constructor(private readonly file: string) {}

  /** Once for each process, at its end. */
  read(): void {
    const text = readFileSync(this.file, 'utf8');
    this.end = text.slice(-4000);
    for (const [, message] of text.matchAll(/^\{"level":(?:[456]0|"(?:warn|error|fatal)").*"msg":"(.*)"\}$/gm))
      this.counts[message!] = (this.counts[message!] ?? 0) + 1;
  }
}
