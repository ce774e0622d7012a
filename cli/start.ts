import { releaseSignals } from '../server/signals';
import { CommanderError } from 'commander';
import { messageOf } from '../http/problem';
import { ConfigError } from '../config/validate';
import { misspeltVariables } from '../config/sources';
import { warn } from './output';
import { createProgram } from './program';
import { tuneRuntime } from '../server/tuning';

const FAILED = 1;
const BAD_INPUT = 2;

let hasStarted: () => void;
tuneRuntime(new Promise<void>((resolve) => (hasStarted = resolve)));
// `ngcache ls | head` is no failure.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
misspeltVariables().forEach(warn);

createProgram(() => hasStarted())
  .hook('preAction', (program, command) => {
    // `run` says so itself: on a busy machine, it takes long to get as far as its command.
    if (command.name() !== 'run') hasStarted();
    return command === program || command.name() === 'serve' ? undefined : releaseSignals();
  })
  .parseAsync()
  .catch((error: unknown) => {
    if (error instanceof CommanderError) {
      process.exitCode = error.exitCode === 0 ? 0 : BAD_INPUT;
      return;
    }
    for (const line of messageOf(error).split('\n')) warn(line);
    process.exitCode =
      error instanceof ConfigError || (error as { status?: number }).status === 400 ? BAD_INPUT : FAILED;
  });
