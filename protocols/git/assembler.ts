import { availableParallelism } from 'node:os';
import { finished } from 'node:stream';
import type { Cache } from '../../cache/cache';
import { messageOf } from '../../http/problem';
import { redactUrl } from '../../policy/sharing/redaction';
import { fromScratch } from './pack-answer';
import type { ListedPack } from './pack-lists';
import { packName, type PackRequest, withTags } from './pack-request';
import type { Packs } from './packs';
import type { Remote } from './remote';
import { Limit } from './scratch/limit';
import type { ScratchRepository } from './scratch/repository';
import { ScratchSpace } from './scratch/space';
import { type Outgoing, receive } from './streams';
import { Turns } from '../../collections/turns';
import { type ObjectFormat, sortedSet } from './wire/commands';

/** Each walks a whole history in memory. More than there are cores, because some wait for their clients. */
const MOST_AT_ONCE = Math.max(8, 2 * availableParallelism());

/** Has git make answers from stored packs, in a scratch repository. Where that fails, the result is undefined. */
export class Assembler {
  readonly space: ScratchSpace;
  private readonly turns = new Turns();
  private readonly limit = new Limit(MOST_AT_ONCE);

  constructor(
    private readonly cache: Cache,
    private readonly packs: Packs,
  ) {
    this.space = new ScratchSpace(() => cache.settings().maxSize);
  }

  /** A full clone, from the stored history and what the origin has added to it. */
  async withDifference(remote: Remote, request: PackRequest, signal: AbortSignal): Promise<Outgoing | undefined> {
    const own = packName(request);
    const listed = (await this.listed(remote, request.format)).filter(({ name, wants }) => wants && name !== own);
    if (!listed.some(({ isFull }) => isFull)) return undefined;
    return this.use(remote, request.format, async (repository) => {
      const fetched = await this.turns.take(remote.url, async () => {
        await this.load(remote, repository, listed, signal);
        return repository.complete.size === 0 ? undefined : this.update(remote, repository, request, signal);
      });
      return fetched === undefined ? undefined : this.answer(repository, request, fetched, signal);
    });
  }

  /** Any fetch, from what is stored alone. */
  fromStored(remote: Remote, request: PackRequest, signal: AbortSignal): Promise<Outgoing | undefined> {
    return this.withAll(remote, request.format, signal, (repository) => this.answer(repository, request, 0, signal));
  }

  /** Whether what is stored shows that the tips reach all of the objects. */
  async reaches(
    remote: Remote,
    format: ObjectFormat,
    tips: readonly string[],
    ids: readonly string[],
    signal: AbortSignal,
  ): Promise<boolean> {
    const walk = async (repository: ScratchRepository): Promise<boolean> => {
      const leave = await this.limit.enter(signal);
      return repository.reaches(tips, ids).finally(leave);
    };
    return (await this.withAll(remote, format, signal, walk)) === true;
  }

  private async withAll<Result>(
    remote: Remote,
    format: ObjectFormat,
    signal: AbortSignal,
    work: (repository: ScratchRepository) => Promise<Result>,
  ): Promise<Result | undefined> {
    const listed = await this.listed(remote, format);
    if (listed.length === 0) return undefined;
    return this.use(remote, format, async (repository) => {
      await this.turns.take(remote.url, () => this.load(remote, repository, listed, signal));
      return work(repository);
    });
  }

  private async listed(remote: Remote, format: ObjectFormat): Promise<ListedPack[]> {
    return (await this.packs.listed(remote)).filter((pack) => pack.format === format);
  }

  private use<Result>(
    remote: Remote,
    format: ObjectFormat,
    work: (repository: ScratchRepository) => Promise<Result>,
  ): Promise<Result | undefined> {
    return this.space.use(remote.url, format, work).catch((error: Error) => {
      if (error.name === 'AbortError') return undefined;
      this.cache.log.warn({ url: redactUrl(remote.url), cause: messageOf(error) }, 'Stored git packs cannot be used');
      return undefined;
    });
  }

  private async load(
    remote: Remote,
    repository: ScratchRepository,
    listed: readonly ListedPack[],
    signal: AbortSignal,
  ): Promise<void> {
    const { taken, refused, complete } = repository;
    for (const { name, wants = [], isFull } of listed) {
      if (taken.has(name) || refused.get(name) === taken.size) continue;
      signal.throwIfAborted();
      if (isFull && complete.size > 0 && (await repository.lacking(wants)).length === 0) {
        taken.add(name);
        continue;
      }
      const stored = await this.packs.read(remote, name, signal);
      if (!stored) continue;
      // The pack of a client's update may build on objects that never came through here.
      if (!(await repository.add(stored.body).catch(() => undefined))) {
        signal.throwIfAborted();
        refused.set(name, taken.size);
        continue;
      }
      taken.add(name);
      if (isFull) for (const id of await repository.present(wants)) complete.add(id);
      else await repository.lacking(wants);
    }
  }

  /** Fetches what the repository lacks for the request, with the client's credentials. Resolves to its size. */
  private async update(
    remote: Remote,
    repository: ScratchRepository,
    request: PackRequest,
    signal: AbortSignal,
  ): Promise<number> {
    const present = await repository.present(request.tags.flat());
    const absent = request.tags.filter(([id]) => !present.has(id));
    // include-tag brings only the tags of the commits that come with it.
    const ofOldCommits = absent.flatMap(([id, peeled]) => (present.has(peeled) ? [id] : []));
    const wants = sortedSet([...(await repository.lacking(request.wants)), ...ofOldCommits]);
    if (wants.length === 0) return 0;
    const difference = withTags({ ...request, wants, haves: await repository.haves() }, absent);
    const { body } = await receive((reply) => this.packs.send(remote, difference, reply), signal);
    const size = await repository.add(body);
    repository.taken.add(packName(difference));
    if ((await repository.lacking(wants)).length > 0) throw new Error('The difference left objects missing.');
    return size;
  }

  private async answer(
    repository: ScratchRepository,
    request: PackRequest,
    fetched: number,
    signal: AbortSignal,
  ): Promise<Outgoing | undefined> {
    const leave = await this.limit.enter(signal);
    const output = await repository.answer(request, signal).catch((error) => (leave(), Promise.reject(error)));
    finished(output, leave);
    return fromScratch(request, output, fetched, this.cache.clock());
  }
}
