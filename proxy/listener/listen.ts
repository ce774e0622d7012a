import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import { codeOf, messageOf } from '../../http/problem';
import { hostAndPort } from '../../http/target';
import { ConfigError } from '../../config/validate';
import type { ListenAddress } from '../../config/values';

/** Binds a server, or says in the user's terms why it cannot. `key` is the setting that holds the address. */
export async function listen(server: Server, { host, port }: ListenAddress, key: string): Promise<ListenAddress> {
  try {
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
  } catch (error) {
    const causes: Record<string, string> = {
      EADDRINUSE: `port ${port} is already in use. Stop what is using it (another ngcache or Squid?)`,
      EACCES: `port ${port} needs privileges. Grant them`,
      EADDRNOTAVAIL: 'this machine has no such address. Correct it',
    };
    const cause = causes[codeOf(error) ?? ''] ?? `${messageOf(error)}. Correct it`;
    const flag = `--${key.replace('.', '-')}`;
    throw new ConfigError(
      `Cannot listen on ${hostAndPort(host, port)}: ${cause}, or choose another with "${key}" or ${flag}.`,
      {
        cause: error,
      },
    );
  }
  const bound = server.address() as AddressInfo;
  return { host: bound.address, port: bound.port };
}

/** The URL at which a program on this machine reaches a listener. */
export function localUrl({ host, port }: ListenAddress): string {
  return `http://${hostAndPort(host === '0.0.0.0' || host === '::' ? '127.0.0.1' : host, port)}`;
}
