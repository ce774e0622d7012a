import { once } from 'node:events';
import { mkdir, mkdtemp, readdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { addAbortSignal, PassThrough, type Readable } from 'node:stream';
import type { PackRequest } from '../pack-request';
import { encodeFetch, type ObjectFormat, sortedSet } from '../wire/commands';
import { PackReader } from '../wire/pack-reader';
import { type GitCommand, startGit } from './git-command';

/** With these as haves too, a force-push that took a tip from the origin does not cost the whole history. */
const RECENT_COMMITS = 256;

/**
 * A bare repository without refs, which holds objects from the packs of one URL, whoever fetched them. It has no
 * `shallow` file and no promisor, so git fails where an object is missing, and never leaves one out.
 */
export class ScratchRepository {
  /** The names of the packs that it needs no more. */
  readonly taken = new Set<string>();
  /** For each pack that could not be added, how many had been taken by then. Only another can make it usable. */
  readonly refused = new Map<string, number>();
  /** Of its packs, in bytes. */
  size = 0;
  /** Objects of which it has everything that they reach. */
  readonly complete = new Set<string>();
  private readonly running = new Map<Readable, Promise<void>>();

  private constructor(
    private readonly path: string,
    private readonly format: ObjectFormat,
    private readonly makeRoom: () => void,
  ) {}

  static async create(path: string, format: ObjectFormat, makeRoom: () => void): Promise<ScratchRepository> {
    await layOut(path, format);
    await mkdir(join(path, 'objects/pack'), { recursive: true });
    return new ScratchRepository(path, format, makeRoom);
  }

  /**
   * Adds the pack in the answer to a fetch, and resolves to its size. Fails for one that is damaged, has no room, or
   * has deltas against objects that are not here.
   */
  async add(answer: Readable): Promise<number> {
    const reader = new PackReader(this.format);
    const input = new PassThrough().on('error', () => {});
    const before = this.size;
    const indexed = this.lines({ words: ['index-pack', '--stdin', '--fix-thin'], input });
    const exited = indexed.catch(() => {});
    try {
      // git is done at the pack's last byte, but the cache stores an answer only if it is read to its end.
      for await (const chunk of answer as AsyncIterable<Buffer>) {
        for (const bytes of reader.read(chunk)) {
          this.size += bytes.length;
          this.makeRoom();
          if (input.destroyed) await indexed;
          else if (!input.write(bytes)) await once(input, 'drain').catch(() => indexed);
        }
      }
      input.end();
      await indexed;
      return reader.packSize;
    } catch (error) {
      input.destroy();
      await exited;
      this.size = before;
      const folder = join(this.path, 'objects/pack');
      for (const name of await readdir(folder))
        if (name.startsWith('tmp_')) await rm(join(folder, name), { force: true });
      throw error;
    }
  }

  async present(ids: readonly string[]): Promise<Set<string>> {
    if (ids.length === 0) return new Set();
    const lines = await this.lines({ words: ['cat-file', '--batch-check=%(objectname)'], input: inputOf(ids) });
    return new Set(lines.filter((line) => !line.includes(' ')));
  }

  /** Those of the objects that are missing, or may reach one that is. The others are noted as complete. */
  async lacking(ids: readonly string[]): Promise<string[]> {
    const present = [...(await this.present(ids.filter((id) => !this.complete.has(id))))];
    const input = inputOf([...present, ...[...this.complete].map((id) => `^${id}`)]);
    const check = (): Promise<unknown> => this.lines({ words: ['rev-list', '--objects', '--quiet', '--stdin'], input });
    if (present.length > 0 && (await check().catch(() => false))) for (const id of present) this.complete.add(id);
    return ids.filter((id) => !this.complete.has(id));
  }

  async haves(): Promise<string[]> {
    const words = ['rev-list', `--max-count=${RECENT_COMMITS}`, '--stdin'];
    return sortedSet([...this.complete, ...(await this.lines({ words, input: inputOf([...this.complete]) }))]);
  }

  /** Whether every one of the objects can be reached from some of `tips`, through what is here. */
  async reaches(tips: readonly string[], ids: readonly string[]): Promise<boolean> {
    const unseen = new Set(ids);
    const input = inputOf([...(await this.present(tips))]);
    const output = await this.inView(
      { shallow: await this.boundary() },
      {
        words: ['rev-list', '--objects', '--no-object-names', '--missing=allow-any', '--stdin'],
        input,
      },
    );
    for await (const id of linesIn(output)) if (unseen.delete(id) && unseen.size === 0) return true;
    return false;
  }

  /** The answer that an origin with these objects, and the request's tags, would give. */
  async answer(request: PackRequest, signal: AbortSignal): Promise<Readable> {
    const tags = await this.present(request.tags.map(([id]) => id));
    // git deepens only from commits that some ref reaches.
    const tips = await this.present(request.flags.includes('deepen-relative') ? request.wants : []);
    const refs = [
      ...[...tags].map((id) => `${id} refs/tags/${id}`),
      ...[...tips].map((id) => `${id} refs/wants/${id}`),
    ];
    const output = await this.inView(
      { 'packed-refs': refs },
      {
        words: ['upload-pack', '--stateless-rpc', '.'],
        variables: { GIT_PROTOCOL: `version=${request.version}` },
        input: [encodeFetch({ ...request, flags: [...request.flags, 'no-progress'] })],
      },
    );
    return addAbortSignal(signal, output);
  }

  /** Resolves when no git is running in it. */
  async idle(): Promise<void> {
    while (this.running.size > 0) await Promise.all(this.running.values());
  }

  async stop(): Promise<void> {
    for (const output of this.running.keys()) output.destroy();
    await this.idle();
  }

  /** The commits here whose parents are not. */
  private async boundary(): Promise<string[]> {
    const commits = new Set<string>();
    const words = ['cat-file', '--batch-all-objects', '--unordered', '--batch-check=%(objecttype) %(objectname)'];
    for await (const line of linesIn(this.start({ words, repository: this.path })))
      if (line.startsWith('commit ')) commits.add(line.slice('commit '.length));
    const input = inputOf([...commits]);
    const families = await this.lines({ words: ['rev-list', '--no-walk', '--parents', '--stdin'], input });
    return families
      .map((line) => line.split(' '))
      .flatMap(([id, ...parents]) => (parents.every((parent) => commits.has(parent)) ? [] : [id!]));
  }

  /** Runs git on the same objects, with files that hold for this command alone. */
  private async inView(
    files: Record<string, readonly string[]>,
    command: Omit<GitCommand, 'repository'>,
  ): Promise<Readable> {
    const view = await mkdtemp(join(this.path, 'view-'));
    await layOut(view, this.format);
    for (const [name, lines] of Object.entries(files)) await writeFile(join(view, name), inputOf(lines));
    const variables = { ...command.variables, GIT_OBJECT_DIRECTORY: join(this.path, 'objects') };
    return this.start({ ...command, repository: view, variables }, () => rm(view, { recursive: true, force: true }));
  }

  private async lines(command: Omit<GitCommand, 'repository'>): Promise<string[]> {
    const lines: string[] = [];
    for await (const line of linesIn(this.start({ ...command, repository: this.path }))) lines.push(line);
    return lines;
  }

  private start(command: GitCommand, afterwards?: () => Promise<void>): Readable {
    const { output, exited } = startGit(command);
    const over = exited.then(afterwards).catch(() => {});
    this.running.set(
      output,
      over.then(() => void this.running.delete(output)),
    );
    return output;
  }
}

/** gitrepository-layout(5). Without `git init`, there are no templates, and so no hooks. */
async function layOut(path: string, format: ObjectFormat): Promise<void> {
  const config = [
    '[core]',
    'bare = true',
    // Nothing here has to outlast a crash, and a client would wait for the disk.
    'fsync = none',
    ...(format === 'sha1' ? [] : ['repositoryFormatVersion = 1', '[extensions]', `objectFormat = ${format}`]),
    '[uploadpack]',
    'allowFilter = true',
    'allowAnySHA1InWant = true',
  ];
  await mkdir(join(path, 'refs'));
  await writeFile(join(path, 'HEAD'), 'ref: refs/heads/none\n');
  await writeFile(join(path, 'config'), inputOf(config));
}

function inputOf(lines: readonly string[]): string[] {
  return [lines.map((line) => `${line}\n`).join('')];
}

async function* linesIn(output: Readable): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of output as AsyncIterable<Buffer>) {
    const lines = (rest + chunk.toString('latin1')).split('\n');
    rest = lines.pop()!;
    yield* lines;
  }
}
