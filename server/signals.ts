// Loading this holds back the signals until the program says what comes of them. It comes before any other module,
// because loading those takes long enough for a signal to arrive.

export const SIGNALS: readonly NodeJS.Signals[] = ['SIGINT', 'SIGTERM', 'SIGHUP'];

const held: NodeJS.Signals[] = [];
let handler = (signal: NodeJS.Signals): void => void held.push(signal);
for (const signal of SIGNALS) process.on(signal, () => handler(signal));

/** `next` also gets the signals that have come already. */
export function onSignal(next: (signal: NodeJS.Signals) => void): void {
  handler = next;
  held.splice(0).forEach(next);
}

/** Lets these signals end the process again. */
export async function releaseSignals(): Promise<void> {
  // One that came while modules were loading is delivered in this turn of the event loop.
  await new Promise(setImmediate);
  for (const signal of SIGNALS) process.removeAllListeners(signal);
  onSignal((signal) => process.kill(process.pid, signal));
}
