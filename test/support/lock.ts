import { formatLock, parseLock } from '../../protocols/lock/format';
import { FrozenGate } from '../../protocols/lock/frozen';
import { Lock } from '../../protocols/lock/lock';
import { WritingGate } from '../../protocols/lock/writing';

async function through(proxy, gate, command) {
  const { engine } = proxy.instance;
  engine.setGate(gate);
  await command();
  await gate.settle();
  await engine.cache.settle();
  engine.setGate(undefined);
  return [...gate.findings].map(([request, why]) => `${request}: ${why}`);
}

/** What `run --lock` does, at a scene's proxy. Resolves to the file's text and the warnings. */
export async function locking(proxy, command) {
  const gate = new WritingGate(proxy.instance.engine, new Lock());
  const findings = await through(proxy, gate, command);
  return { text: formatLock(gate.lock), findings };
}

/** What `run --frozen` does. Resolves to what fails the run. */
export const frozen = (proxy, { text }, command) =>
  through(proxy, new FrozenGate(proxy.instance.engine, parseLock(text, 'test.lock')), command);
