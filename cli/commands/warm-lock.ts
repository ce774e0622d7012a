import { parseFieldLines } from '../../admin/http';
import { type ConfigSources, loadSettings } from '../../config/sources';
import { ConfigError } from '../../config/validate';
import { messageOf } from '../../http/problem';
import { parseTarget } from '../../http/target';
import { willReplay } from '../../policy/decision';
import { PROTOCOLS } from '../../protocols';
import { FrozenGate } from '../../protocols/lock/frozen';
import { type Errand, Warming } from '../../protocols/lock/warming';
import { findProxy, withEngine } from '../api';
import { readLock } from '../run/lock-file';
import { privateSettings } from '../run/settings';
import { concurrencyOf, fetchAll, type Warmed, type WarmOptions } from './warm';

/** `ngcache warm --lock`: a frozen run without a command. */
export async function warmLock(sources: ConfigSources, given: string[], options: WarmOptions): Promise<void> {
  const host = options.host?.toLowerCase();
  if (given.length > 0) throw new ConfigError('Give URLs or --lock, not both.');
  // Whoever can change a lock file could name a host of their own.
  if (options.header.length > 0 && !host)
    throw new ConfigError('With --lock, --header needs --host, so that a login goes to that host alone.');
  const concurrency = concurrencyOf(options);
  const fields = parseFieldLines(options.header.join('\n'));
  const lock = await readLock(options.lock!);
  const own = await loadSettings(sources);
  const settings = privateSettings(own);
  const { dir, maxSize } = (await findProxy(own))?.stats.store ?? settings.cache;
  const isWanted = ({ url }: Errand): boolean => {
    const { origin } = parseTarget(url);
    return !host || host === origin.host || host === origin.authority;
  };
  await withEngine(
    { ...settings, cache: { ...settings.cache, dir, maxSize } },
    true,
    async (engine) => {
      engine.cache.store.requireWritable();
      const gate = new FrozenGate(engine, lock);
      gate.takesAnyCoding = true;
      engine.setGate(gate);
      const errands = new Warming(engine, lock, fields).errands().filter(isWanted);
      if (host && errands.length === 0) throw new ConfigError(`${options.lock} lists nothing of ${host}.`);
      await fetchAll(errands, warmed, concurrency, options);
      await gate.settle();
      await engine.cache.settle();
    },
    { protocols: PROTOCOLS, role: 'run' },
  );
}

async function warmed({ url, fetch }: Errand): Promise<Warmed> {
  try {
    const { status, bytes, decision } = await fetch();
    const notStored = willReplay(decision) ? null : (decision.notStored ?? decision.reason);
    const result = decision.result === 'pass' && !notStored ? 'miss' : decision.result;
    return { url, status, bytes, result, notStored, location: null, error: null, isLocked: true };
  } catch (error) {
    const message = messageOf(error).replace(/^The run is frozen\. \S+ \S+ /, '');
    return { url, status: 0, bytes: 0, result: 'error', notStored: null, location: null, error: message };
  }
}
