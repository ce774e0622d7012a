import { open, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { KiB } from '../harness/units';
import { authorityOf } from '../load/route';
import type { Conduct } from '../origins/generated';
import { sizeOf } from '../origins/objects';
import { AREAS } from './accounts';
import { Site, type SiteConduct, urlOf } from './site';
import type { World } from './world';

/** A shorter answer is a step on the way to a pack, a package or a layer. */
const SHORTEST_PAYLOAD = 4 * KiB;

/** Counts each fault that was really brought about. */
export class Faults {
  readonly counts: Record<string, number> = {};
  /** For each origin that was asked, the answers that were reset, hung or made an error. */
  readonly spoiled: Record<string, number> = {};
  private readonly stalls = new Map<string, () => void>();
  private isOver = false;

  constructor(private readonly world: World) {
    const [front, secondHost] = world.origins;
    for (const [name, origin] of Object.entries({
      front: front!,
      'second host': secondHost!,
      ...world.services.origins,
    })) {
      if (origin instanceof Site) origin.conduct = (size) => this.conductOfSite(name, size);
      else origin.conduct = (_request, path) => this.conduct(name, sizeOf(path));
    }
  }

  /** Has an origin stop half way through its next payload, and calls back then. Returns a way to call it off. */
  stallNext(origin: string, onStall: () => void): () => void {
    this.stalls.set(origin, onStall);
    return () => this.stalls.delete(origin);
  }

  end(): void {
    this.isOver = true;
  }

  failures(): string[] {
    return Object.entries(this.spoiled).flatMap(([name, times]) => (times > 0 ? [] : [`no fault reached ${name}`]));
  }

  /** One blow at the cache, from the admin API or from underneath. */
  async strike(): Promise<void> {
    const { random, client, services } = this.world;
    const base = `http://${authorityOf(client.route)}`;
    await random.weighted([
      [() => this.purge(`url=${base}${this.world.anyPath()}`), 30],
      [() => this.purge(`prefix=${base}/brief/&soft=${random.pick([true, false])}`), 10],
      [() => this.purge(`tag=${random.pick(Object.keys(AREAS))}`), 2],
      [() => this.purge(`prefix=${urlOf(random.pick(Object.values(services.origins)))}/`), 3],
      [() => this.purge('all=true'), 0.3],
      [() => this.damage('file deleted', (file) => rm(file)), 20],
      [() => this.damage('file changed', (file) => this.rewrite(file, 'flip')), 30],
      [() => this.damage('file cut short', (file) => this.rewrite(file, 'cut')), 10],
    ])()();
  }

  /** A pull takes several steps and a load of git up to twenty, and most must get through all of them. */
  private conductOfSite(origin: string, size: number): SiteConduct {
    const { random } = this.world;
    this.spoiled[origin] ??= 0;
    const isPayload = size >= SHORTEST_PAYLOAD;
    if (isPayload && this.stalls.has(origin)) return this.conduct(origin, size);
    const [ofPayloads, ofSteps] = origin === 'git' ? [1 / 2, 1 / 16] : [1, 1 / 4];
    if (this.isOver || random.next() >= (isPayload ? ofPayloads : ofSteps)) return {};
    if (random.below(100) > 0) return this.conduct(origin, size);
    this.count('origin answers 503');
    this.spoiled[origin]!++;
    return { status: 503 };
  }

  /** A few answers in a hundred go wrong. */
  private conduct(origin: string, size: number): Conduct {
    this.spoiled[origin] ??= 0;
    if (this.isOver) return {};
    const onStall = size >= SHORTEST_PAYLOAD && this.stalls.get(origin);
    const { random } = this.world;
    const [name, conduct] = onStall
      ? ['origin hangs in the body', { fail: { after: size >> 1, by: 'hang' as const } }]
      : random.weighted<[string, Conduct]>([
          [['', {}], 90],
          [['origin gives no length', { chunked: true }], 5],
          [['origin resets', { fail: { after: random.below(size), by: 'reset' } }], 3],
          [['origin trickles', { delay: random.below(300), bytesPerSecond: size }], 1],
          [['origin hangs in the body', { fail: { after: random.below(size), by: 'hang' } }], 0.2],
          [['origin hangs before the head', { delay: 3000 }], 0.2],
        ])();
    if (name) this.count(name);
    if (conduct.fail) this.spoiled[origin]!++;
    if (onStall) onStall();
    return conduct;
  }

  private async purge(query: string): Promise<void> {
    await this.world.proxy.api(`/api/entries?${query}`, 'DELETE');
    this.count('purge');
  }

  private async damage(name: string, harm: (file: string) => Promise<void>): Promise<void> {
    const directory = join(this.world.proxy.cacheDirectory, 'bodies');
    const files = await readdir(directory);
    if (files.length === 0) return;
    try {
      await harm(join(directory, this.world.random.pick(files)));
      this.count(name);
    } catch (error) {
      // Eviction may have taken it first.
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
    }
  }

  private async rewrite(path: string, how: 'flip' | 'cut'): Promise<void> {
    const file = await open(path, 'r+');
    try {
      const position = this.world.random.below((await file.stat()).size);
      if (how === 'cut') return await file.truncate(position);
      const { buffer } = await file.read(Buffer.alloc(1), 0, 1, position);
      await file.write(Buffer.of(buffer[0]! ^ 1), 0, 1, position);
    } finally {
      await file.close();
    }
  }

  private count(name: string): void {
    this.counts[name] = (this.counts[name] ?? 0) + 1;
  }
}
