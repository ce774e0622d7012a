import { BusyMap } from '../../collections/busy-map';
import type { Entry } from '../entry';

const KEYS_PER_READ = 128;

interface Load {
  readonly key: string;
  readonly result: Promise<Entry | undefined>;
  resolve(entry: Entry | undefined | Promise<Entry | undefined>): void;
  /** The entry changed while it was being read. */
  outdated: boolean;
}

interface Reader {
  read(keys: string[]): Promise<(Entry | undefined)[]>;
  /** Called with what is known to be current. */
  found(entry: Entry): void;
  again(key: string): Promise<Entry | undefined>;
}

/** Gathers the lookups of one turn of the event loop into one query, which is cheaper per key. */
export class Loader {
  private readonly loads = new BusyMap<string, Load>();
  private waiting: Load[] = [];
  private running = false;

  constructor(private readonly reader: Reader) {}

  /** Never rejects: an entry that cannot be read is absent. */
  load(key: string): Promise<Entry | undefined> {
    const known = this.loads.get(key);
    if (known) return known.result;
    let resolve!: Load['resolve'];
    const result = new Promise<Entry | undefined>((settle) => (resolve = settle));
    const load = { key, result, resolve, outdated: false };
    this.loads.set(key, load);
    this.waiting.push(load);
    if (!this.running) {
      this.running = true;
      setImmediate(() => void this.run());
    }
    return result;
  }

  has(key: string): boolean {
    return this.loads.has(key);
  }

  /** Has the key, or without one every key, read again if it is being read now. */
  outdate(key?: string): void {
    if (this.loads.size === 0) return;
    for (const load of key === undefined ? this.loads.values() : [this.loads.get(key)]) if (load) load.outdated = true;
  }

  private async run(): Promise<void> {
    while (this.waiting.length > 0) {
      const batch = this.waiting.splice(0, KEYS_PER_READ);
      for (const load of batch) load.outdated = false;
      const entries = await this.reader.read(batch.map(({ key }) => key)).catch(() => []);
      batch.forEach(({ key, outdated, resolve }, index) => {
        const entry = entries[index];
        this.loads.delete(key);
        if (entry && !outdated) this.reader.found(entry);
        resolve(outdated ? this.reader.again(key) : entry);
      });
    }
    this.running = false;
  }
}
