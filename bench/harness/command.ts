import { Command, InvalidArgumentError, Option } from 'commander';
import { parseSize } from '../../config/quantities';
import { closeOpenScopes } from './scope';

export interface CommonFlags {
  out: string;
  nodeOptions: string[];
}

/** A command line with the flags that every benchmark takes. */
export function benchmark(script: string, out: string, description: string): Command {
  return new Command(`npm run ${script} --`)
    .description(description)
    .option('--out <name>', 'name of the files written to bench/results/', out)
    .option('--node-options <options>', 'for the node that runs ngcache, such as "--cpu-prof"', words, []);
}

/** `work` resolves to the checks that failed. A missed target is a result, and not one of them. */
export function run<Flags>(command: Command, work: (flags: Flags) => Promise<string[]>): void {
  const flags = command.parse().opts() as Flags;
  let isEnding = false;
  const end = (code: number, message?: string): void => {
    if (isEnding) return;
    isEnding = true;
    if (message) console.error(message);
    void closeOpenScopes().then(() => process.exit(code));
  };
  if (process.platform !== 'linux') return end(1, 'The benchmarks need Linux: they measure through /proc.');
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => end(130));
  process.on('uncaughtException', (error) => end(1, error.stack));
  work(flags).then(
    (failures) => end(failures.length > 0 ? 1 : 0, failures.map((failure) => `FAILED ${failure}`).join('\n')),
    (error: Error) => end(1, error.message),
  );
}

export function positive(text: string): number {
  if (!(Number(text) > 0 && Number.isFinite(Number(text))))
    throw new InvalidArgumentError('Expected a number above 0.');
  return Number(text);
}

export function count(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Expected a whole number above 0.');
  return Number(text);
}

export function sizeOption(flag: string, description: string, initial: string): Option {
  return new Option(flag, description).default(parseSize(initial), initial).argParser((text) => {
    try {
      return parseSize(text);
    } catch (error) {
      throw new InvalidArgumentError((error as Error).message);
    }
  });
}

/** A comma-separated choice among `names`, by default all of them. The start of a name selects all that share it. */
export function choiceOption(flag: string, names: readonly string[]): Option {
  return new Option(flag, `any of ${names.join(', ')}; or none`).default(names, 'all').argParser((text) => {
    if (text === 'none') return [];
    return text.split(',').flatMap((word) => {
      const matches = names.includes(word) ? [word] : names.filter((name) => name.startsWith(word));
      if (matches.length === 0) throw new InvalidArgumentError(`Expected any of ${names.join(', ')}.`);
      return matches;
    });
  });
}

function words(text: string, earlier: string[]): string[] {
  return [...earlier, ...text.split(' ').filter(Boolean)];
}
