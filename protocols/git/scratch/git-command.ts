import { type ChildProcessWithoutNullStreams, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { devNull } from 'node:os';
import { PassThrough, Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

const LONGEST_MESSAGE = 500;

/** Nothing of the user's reaches git, and no transport is allowed, so it cannot use the network. */
function environment(): NodeJS.ProcessEnv {
  return {
    PATH: process.env.PATH,
    LC_ALL: 'C',
    GIT_CONFIG_NOSYSTEM: '1',
    GIT_CONFIG_GLOBAL: devNull,
    GIT_ATTR_NOSYSTEM: '1',
    GIT_ALLOW_PROTOCOL: 'none',
    GIT_NO_REPLACE_OBJECTS: '1',
  };
}

export function isGitInstalled(): Promise<boolean> {
  return new Promise((resolve) =>
    execFile('git', ['--version'], { env: environment(), timeout: 30_000 }, (error) => resolve(!error)),
  );
}

export interface GitCommand {
  /** Fixed words only. Object IDs go in the input, and URLs and ref names are never given to git. */
  readonly words: readonly string[];
  readonly repository: string;
  readonly variables?: NodeJS.ProcessEnv;
  readonly input?: Iterable<Buffer | string> | Readable;
}

/** The command's output. It ends only if git succeeds, and destroying it stops git. `exited` never rejects. */
export function startGit({ words, repository, variables, input = [] }: GitCommand): {
  output: Readable;
  exited: Promise<void>;
} {
  const child: ChildProcessWithoutNullStreams = spawn('git', words, {
    cwd: repository,
    env: { ...environment(), ...variables, GIT_DIR: repository },
  });
  const output = new PassThrough().on('error', () => {});
  let message = '';
  const exited = once(child, 'close').then(
    ([code]) =>
      void (code === 0 ? output.end() : output.destroy(new Error(`git ${words[0]} failed: ${message.trim()}`))),
    (error: Error) => void output.destroy(error),
  );
  const source = (input instanceof Readable ? input : Readable.from(input)).on('error', () => {});
  void exited.then(() => source.destroy(new Error('git has ended.')));
  // Out of file descriptors, a child has no streams, and only reports its error.
  if (!child.stdout) return { output, exited };
  child.stderr.on('data', (bytes: Buffer) => (message = (message + bytes.toString()).slice(-LONGEST_MESSAGE)));
  child.stdout.pipe(output, { end: false });
  output.once('close', () => (child.stdout.destroy(), child.kill()));
  // git fails by itself on input that breaks off.
  pipeline(source, child.stdin).catch(() => {});
  return { output, exited };
}
