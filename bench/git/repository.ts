import { execFile } from 'node:child_process';
import { type Cipher, createCipheriv } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { requireProgram } from '../harness/programs';
import { Random } from '../harness/random';

const SOURCES = 400;
const LINES = 200;
const EDITS_PER_COMMIT = 3;
const ASSETS = 300;

/** The user's own settings and proxies must not change what is measured, or where traffic goes. */
export const GIT_ENVIRONMENT = { PATH: process.env.PATH, GIT_CONFIG_NOSYSTEM: '1', GIT_CONFIG_GLOBAL: '/dev/null' };

export async function git(
  cwd: string,
  args: readonly string[],
  input: Iterable<Buffer | string> = [],
): Promise<string> {
  const running = promisify(execFile)(requireProgram('git', 'git'), args, { cwd, env: GIT_ENVIRONMENT });
  Readable.from(input).pipe(running.child.stdin!.on('error', () => {}));
  return (await running).stdout.trim();
}

/** A bare repository. Each commit edits a few text files, which makes deltas, and replaces one file of noise. */
export class Repository {
  private readonly random: Random;
  private readonly noise: Cipher;
  private readonly sources = new Map<number, string[]>();
  private commits = 0;

  /** Repositories with different seeds have no object in common. */
  constructor(
    private readonly path: string,
    seed = 0,
  ) {
    this.random = new Random(seed + 1);
    this.noise = createCipheriv('aes-128-ctr', Buffer.alloc(16, seed), Buffer.alloc(16));
  }

  /** The noise alone comes to `size` bytes. It ends as one pack with a bitmap, as a server keeps it. */
  async create(commits: number, size: number): Promise<void> {
    await git('.', ['init', '--quiet', '--bare', '--initial-branch=main', this.path]);
    writeFileSync(join(this.path, 'info/attributes'), '*.bin -delta\n');
    await git(this.path, ['fast-import', '--quiet'], this.history(commits, Math.ceil(size / commits)));
    await git(this.path, ['repack', '-adbfq']);
  }

  /** With an older commit as its parent, this is a force-push. */
  async addSmallCommit(parent = 'refs/heads/main^0'): Promise<void> {
    await git(this.path, ['fast-import', '--quiet', '--force'], this.history(1, 0, parent));
  }

  /** Removes what force-pushes have left behind. */
  async prune(): Promise<void> {
    await git(this.path, ['prune', '--expire=1.minute.ago']);
  }

  tip(): Promise<string> {
    return git(this.path, ['rev-parse', 'main']);
  }

  /** In the format of git-fast-import(1). */
  private *history(commits: number, assetSize: number, parent?: string): Generator<Buffer | string> {
    const file = (path: string, bytes: Buffer): Buffer =>
      Buffer.concat([Buffer.from(`M 644 inline ${path}\ndata ${bytes.length}\n`), bytes, Buffer.from('\n')]);
    for (let index = 0; index < commits; index++) {
      const number = this.commits++;
      yield `commit refs/heads/main\ncommitter bench <bench@example.test> ${1_700_000_000 + number} +0000\ndata 4\nedit\n`;
      if (index === 0 && parent) yield `from ${parent}\n`;
      for (let edit = 0; edit < EDITS_PER_COMMIT; edit++) {
        const source = this.random.below(SOURCES);
        yield file(`src/${source % 20}/${source}.txt`, this.edited(source));
      }
      if (assetSize > 0) yield file(`assets/${number % ASSETS}.bin`, this.noise.update(Buffer.alloc(assetSize)));
    }
  }

  private edited(source: number): Buffer {
    const line = (): string => `const value${this.random.below(1000)} = compute(${this.random.below(1e6)});\n`;
    const lines = this.sources.get(source) ?? Array.from({ length: LINES }, line);
    lines[this.random.below(LINES)] = line();
    this.sources.set(source, lines);
    return Buffer.from(lines.join(''));
  }
}
