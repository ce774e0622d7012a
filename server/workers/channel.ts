import { messageOf } from '../../http/problem';
import { ConfigError } from '../../config/validate';

type Message =
  | { id: number; call: string; args: unknown[] }
  | { id: number; value?: unknown; error?: { message: string; isConfig: boolean } };

/** The methods of an object in the other process. */
export type Remote<Methods> = {
  [Name in keyof Methods]: Methods[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : never;
};

interface Port {
  send(message: Message, callback: (error: Error | null) => void): unknown;
  on(event: 'message' | 'disconnect', listener: (message: Message) => void): unknown;
}

/** Calls in both directions over the IPC channel of `node:cluster`. A call fails when the other side is gone. */
export function connect<Theirs>(port: Port, ours: object): Remote<Theirs> {
  const waiting = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>();
  let calls = 0;
  const answer = async (id: number, call: string, args: unknown[]): Promise<Message> => {
    try {
      return { id, value: await (ours as Record<string, (...values: unknown[]) => unknown>)[call]!(...args) };
    } catch (error) {
      return { id, error: { message: messageOf(error), isConfig: error instanceof ConfigError } };
    }
  };
  port.on('message', (message) => {
    if ('call' in message)
      return void answer(message.id, message.call, message.args).then((reply) => port.send(reply, () => {}));
    const { id, value, error } = message;
    if (error) waiting.get(id)?.reject(error.isConfig ? new ConfigError(error.message) : new Error(error.message));
    else waiting.get(id)?.resolve(value);
    waiting.delete(id);
  });
  port.on('disconnect', () => waiting.forEach(({ reject }) => reject(new Error('The other process has gone.'))));

  return remote<Theirs>(
    (call, args) =>
      new Promise((resolve, reject) => {
        const id = calls++;
        waiting.set(id, { resolve, reject });
        port.send({ id, call, args }, (error) => error && waiting.delete(id) && reject(error));
      }),
  );
}

/** An object whose every method goes through `call`. It has no `then`, so that it is not taken for a promise. */
export function remote<Methods>(call: (name: string, args: unknown[]) => Promise<unknown>): Remote<Methods> {
  const get = (_: object, name: string): unknown =>
    name === 'then' ? undefined : (...args: unknown[]) => call(name, args);
  return new Proxy({}, { get }) as Remote<Methods>;
}
