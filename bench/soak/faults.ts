import { open, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { authorityOf } from '../load/route';
import type { Conduct } from '../origins/generated';
import { sizeOf } from '../origins/objects';
import { AREAS } from './accounts';
import type { World } from './world';

/** Counts each fault that was really brought about. */
export class Faults {
  readonly counts: Record<string, number> = {};

  constructor(private readonly world: World) {}

  /** For the origin: a few answers in a hundred go wrong. */
  conduct(path: string): Conduct {
    const { random } = this.world;
    const size = sizeOf(path);
    const [name, conduct] = random.weighted<[string, Conduct]>([
      [['', {}], 90],
      [['origin gives no length', { chunked: true }], 5],
      [['origin resets', { fail: { after: random.below(size), by: 'reset' } }], 3],
      [['origin trickles', { delay: random.below(300), bytesPerSecond: size }], 1],
      [['origin hangs in the body', { fail: { after: random.below(size), by: 'hang' } }], 0.2],
      [['origin hangs before the head', { delay: 3000 }], 0.2],
    ])();
    if (name) this.count(name);
    return conduct;
  }

  /** One blow at the cache, from the admin API or from underneath. */
  async strike(): Promise<void> {
    const { random, client } = this.world;
    const base = `http://${authorityOf(client.route)}`;
    await random.weighted([
      [() => this.purge(`url=${base}${this.world.anyPath()}`), 30],
      [() => this.purge(`prefix=${base}/brief/&soft=${random.pick([true, false])}`), 10],
      [() => this.purge(`tag=${random.pick(Object.keys(AREAS))}`), 2],
      [() => this.purge('all=true'), 0.3],
      [() => this.damage('file deleted', (file) => rm(file)), 20],
      [() => this.damage('file changed', (file) => this.rewrite(file, 'flip')), 30],
      [() => this.damage('file cut short', (file) => this.rewrite(file, 'cut')), 10],
    ])()();
  }

  async kill(): Promise<void> {
    await this.world.killAndRestart();
    this.count('kill -9');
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
