import { setTimeout as delay } from 'node:timers/promises';

/** Waits for something that another process or a socket brings about: retries until the assertions hold. */
export async function eventually(assertions, timeout = 10_000) {
  const began = performance.now();
  // A failed assertion is costly, and takes processor time from what is waited for.
  for (; ; await delay(Math.min(100, 5 + (performance.now() - began) / 5))) {
    try {
      return await assertions();
    } catch (error) {
      if (performance.now() - began > timeout) throw error;
    }
  }
}

/** A promise that the test resolves. */
export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}
