import { connect, type OnReadOpts, type Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { codeOf } from '../../../http/problem';
import type * as Resolver from './resolver';

/** RFC 8305 §5: how long one address gets before the next is tried beside it, in milliseconds. */
const ATTEMPT_DELAY = 250;
/** How long a refusal is held back for the addresses of the other family, in milliseconds. */
const LATE_ADDRESS_DELAY = 1000;

/** The two things that the proxy asks of the network. */
export interface Network {
  /** One that reports to `progress` must report its final answer there too. */
  resolve(host: string, progress?: Resolver.LookupProgress): Promise<string[]>;
  /** Starts to connect to an IP address. `onread` is as for `net.connect`. */
  connect(address: string, port: number, onread?: OnReadOpts): Socket;
}

export const systemNetwork: Network = {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- Loaded at first use, for a quick start.
  resolve: async (host, progress) => (require('./resolver') as typeof Resolver).resolveName(host, progress),
  connect: (host, port, onread) =>
    connect({ host, port, onread, noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 }),
};

export interface Candidates {
  /** At least one, the best first. */
  readonly addresses: readonly string[];
  /** Further ones from a query that is still out. Never rejects. */
  readonly later?: Promise<readonly string[]>;
}

/** The later addresses, unless they take long. */
export async function soon(later: Candidates['later']): Promise<readonly string[]> {
  return later ? Promise.race([later, delay(LATE_ADDRESS_DELAY, [], { ref: false })]) : [];
}

/** Connects to whichever address answers first. Node's own racing gives up on a slow first address too early. */
export function connectToAny(
  network: Network,
  { addresses, later }: Candidates,
  port: number,
  signal: AbortSignal,
  onread?: OnReadOpts,
): Promise<{ socket: Socket; address: string }> {
  let untried = alternateFamilies(addresses);
  const attempts = new Set<Socket>();
  let timer: NodeJS.Timeout | undefined;
  let failure: Error | undefined;
  let isOver = false;
  return new Promise((resolve, reject) => {
    const stop = (): void => {
      isOver = true;
      clearTimeout(timer);
      signal.removeEventListener('abort', fail);
      for (const socket of attempts) socket.destroy();
    };
    const fail = (): void => {
      stop();
      reject(signal.aborted ? (signal.reason as Error) : failure!);
    };
    const tryNext = (): void => {
      clearTimeout(timer);
      timer = undefined;
      const address = untried.shift();
      if (address !== undefined) return attempt(address);
      if (attempts.size > 0) return;
      if (!later) fail();
      // The host was reached, so its other family is unlikely to do better.
      else if (codeOf(failure) === 'ECONNREFUSED') timer = setTimeout(fail, LATE_ADDRESS_DELAY);
    };
    const attempt = (address: string): void => {
      const socket = network.connect(address, port, onread);
      attempts.add(socket);
      timer = setTimeout(tryNext, ATTEMPT_DELAY);
      socket.on('error', (error) => {
        if (isOver || !attempts.delete(socket)) return;
        // A refusal says more than that the other family has no route.
        if (codeOf(failure) !== 'ECONNREFUSED') failure = error;
        tryNext();
      });
      socket.once('connect', () => {
        attempts.delete(socket);
        stop();
        resolve({ socket, address });
      });
    };
    void later?.then((more) => {
      later = undefined;
      untried = alternateFamilies([...more, ...untried]);
      if (!isOver && (attempts.size === 0 || !timer)) tryNext();
    });
    signal.addEventListener('abort', fail);
    if (signal.aborted) fail();
    else tryNext();
  });
}

function alternateFamilies(addresses: readonly string[]): string[] {
  const isLikeFirst = (address: string): boolean => address.includes(':') === addresses[0]!.includes(':');
  const first = addresses.filter(isLikeFirst);
  const second = addresses.filter((address) => !isLikeFirst(address));
  return addresses.flatMap((_, index) => [first[index] ?? [], second[index] ?? []].flat());
}
