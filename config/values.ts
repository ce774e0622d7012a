import { isIP } from 'node:net';
import * as z from 'zod';
import { messageOf } from '../http/problem';
import { parseDuration, parseSize } from './quantities';

/** Node's timers overflow beyond this. */
const LONGEST_TIMEOUT = 24 * 86_400_000;

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}

/** Turns a parser that throws into a transform that reports. */
function parsedBy<Input, Output>(parse: (input: Input) => Output): (input: Input, context: z.RefinementCtx) => Output {
  return (input, context) => {
    try {
      return parse(input);
    } catch (error) {
      context.addIssue({ code: 'custom', message: messageOf(error) });
      return z.NEVER;
    }
  };
}

/** Text that `check` accepts, kept as text. */
export function checkedBy(check: (text: string) => unknown): z.ZodType<string, string> {
  return z
    .string()
    .trim()
    .transform(parsedBy((text: string) => (check(text), text)));
}

const quantity = (example: string): z.ZodType<string | number, string | number> =>
  z.union([z.string(), z.number()], { error: `expected a value like "${example}"` });

export const size = quantity('512MiB').transform(parsedBy(parseSize));
export const duration = quantity('90s').transform(parsedBy(parseDuration));
export const timeout = duration.refine((time) => time > 0 && time <= LONGEST_TIMEOUT, 'must be between 1ms and 24d');
export const tag = z.string().regex(/^[^\s,]{1,100}$/, 'a tag is 1 to 100 characters without spaces or commas');
export const count = z.int().min(1);
export const listenAddress = quantity('127.0.0.1:3128').transform(parsedBy(parseListenAddress));
export const path = z.string().min(1, 'must not be empty; use null for the default');

/** One value or a list of them. */
export function several<Item extends z.ZodType>(
  item: Item,
): z.ZodType<z.output<Item>[], z.input<Item> | z.input<Item>[]> {
  return z.union([z.array(item).min(1), item.transform((value) => [value])]) as never;
}

/** `host:port`, `[::1]:port`, or a port alone, which stays on loopback. */
function parseListenAddress(value: string | number): ListenAddress {
  const text = String(value).trim();
  const [, v6, name, port] = /^(?:\[(.+)\]:|([\w.-]+):)?(\d{1,5})$/.exec(text) ?? [];
  if (port === undefined || Number(port) > 65535 || (v6 !== undefined && isIP(v6) !== 6)) {
    throw new SyntaxError(
      `"${text}" is not an address; write it like "127.0.0.1:3128", "0.0.0.0:3128" or "[::1]:3128"`,
    );
  }
  return { host: (v6 ?? name ?? '127.0.0.1').toLowerCase(), port: Number(port) };
}
