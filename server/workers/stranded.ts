import type { Worker } from 'node:cluster';

/**
 * The primary keeps a new connection open until the worker confirms that it has it. If the worker dies first,
 * `node:cluster` never closes it, and the client would wait for ever.
 */
export function closeStrandedConnection(worker: Worker): void {
  const child = worker.process as unknown as { send: (...args: unknown[]) => boolean };
  const send = child.send.bind(child);
  // A worker is given one at a time, and closing one that was confirmed does nothing.
  let last: { close(): void } | undefined;
  child.send = (...args) => {
    if ((args[0] as { act?: string }).act === 'newconn') last = args[1] as typeof last;
    return send(...args);
  };
  worker.once('exit', () => last?.close());
}
