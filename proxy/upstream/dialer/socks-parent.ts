import { isIP, type Socket } from 'node:net';
import ipaddr from 'ipaddr.js';
import { Problem, type ProblemType } from '../../../http/problem';
import { hostAndPort } from '../../../http/target';
import type { SocksLogin } from './route';
import { readReply } from './read-reply';

const VERSION = 5;
const CONNECT = 1;
const METHOD = { none: 0, password: 2 };
const ADDRESS = { ipv4: 1, name: 3, ipv6: 4 };

/** RFC 1928 §6 */
const REFUSALS: Record<number, [ProblemType, string]> = {
  1: ['destination_unavailable', 'it reports a general failure'],
  2: ['destination_unavailable', 'its rules do not allow that'],
  3: ['destination_ip_unroutable', 'the network is unreachable'],
  4: ['destination_ip_unroutable', 'the host is unreachable'],
  5: ['connection_refused', 'the connection was refused'],
  6: ['connection_timeout', 'the connection timed out'],
  7: ['destination_unavailable', 'it does not support CONNECT'],
  8: ['destination_unavailable', 'it does not support that kind of address'],
};

/** The parent works, but not for this destination. */
export class SocksRefusal extends Problem {}

/** Has a SOCKS5 parent (RFC 1928, RFC 1929) connect the socket to a name or an address. */
export async function askSocks(
  socket: Socket,
  login: SocksLogin | undefined,
  host: string,
  port: number,
  signal: AbortSignal,
): Promise<void> {
  const ask = (message: number[], length: number): Promise<Buffer> => {
    if (message.length > 0) socket.write(Buffer.from(message));
    return readBytes(socket, length, signal);
  };
  try {
    const methods = login ? [METHOD.none, METHOD.password] : [METHOD.none];
    const [version, method] = await ask([VERSION, ...counted(methods)], 2);
    if (version !== VERSION) throw notSocks();
    if (login && method === METHOD.password) {
      const [, status] = await ask([1, ...counted(login.user), ...counted(login.password)], 2);
      if (status !== 0) throw loginFailure('refused the user name and password');
    } else if (method !== METHOD.none) {
      throw loginFailure(login ? 'takes no login by password' : 'wants a login');
    }

    const [again, reply = 0] = await ask([VERSION, CONNECT, 0, ...addressOf(host), port >> 8, port & 0xff], 2);
    if (reply !== 0) {
      const [type, cause] = REFUSALS[reply] ?? ['destination_unavailable', `it answered with code ${reply}`];
      const message = `The SOCKS parent did not connect to ${hostAndPort(host, port)}: ${cause}.`;
      throw new SocksRefusal(type, message, type === 'destination_unavailable' ? { status: 502 } : {});
    }
    // The parent's own address and port follow, and then the origin's bytes.
    const [, kind = 0, first = 0] = await ask([], 3);
    const rest = { [ADDRESS.ipv4]: 3, [ADDRESS.ipv6]: 15, [ADDRESS.name]: first }[kind];
    if (again !== VERSION || rest === undefined) throw notSocks();
    await ask([], rest + 2);
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

function addressOf(host: string): number[] {
  if (isIP(host)) return [isIP(host) === 4 ? ADDRESS.ipv4 : ADDRESS.ipv6, ...ipaddr.parse(host).toByteArray()];
  if (host.length > 255) throw new Problem('dns_error', 'The host name is longer than SOCKS allows.');
  return [ADDRESS.name, ...counted(Buffer.from(host))];
}

function counted(bytes: Buffer | number[]): number[] {
  return [bytes.length, ...bytes];
}

async function readBytes(socket: Socket, length: number, signal: AbortSignal): Promise<Buffer> {
  const reply = Buffer.alloc(length);
  let filled = 0;
  await readReply(socket, signal, (bytes) => {
    if (!bytes) throw new Problem('connection_terminated', 'The SOCKS parent closed the connection without an answer.');
    const used = bytes.copy(reply, filled);
    filled += used;
    return filled === length ? used : undefined;
  });
  return reply;
}

function notSocks(): Problem {
  return new Problem('destination_unavailable', 'The parent proxy does not speak SOCKS5.', { status: 502 });
}

function loginFailure(what: string): Problem {
  const message = `The SOCKS parent ${what}. Check the credentials in upstream.proxy.`;
  return new Problem('destination_unavailable', message, { status: 502 });
}
