import type { Socket } from 'node:net';
import { Fields } from '../../../http/fields';
import { requestHead } from '../../../http/http1/encoder';
import { ResponseDecoder } from '../../../http/http1/response-decoder';
import { ParseFailure } from '../../../http/parse-failure';
import { Problem } from '../../../http/problem';
import type { Parent } from './route';
import { readReply } from './read-reply';

const LARGEST_HEAD = 64 * 1024;

/** Asks an HTTP parent for a tunnel to `authority`. */
export function askForTunnel(
  socket: Socket,
  { authorization }: Parent,
  authority: string,
  via: string,
  signal: AbortSignal,
): Promise<void> {
  const fields = Fields.of({
    Host: authority,
    Via: via,
    ...(authorization && { 'Proxy-Authorization': authorization }),
  });
  socket.write(requestHead('CONNECT', authority, fields, false), 'latin1');
  let status = 0;
  const decoder = new ResponseDecoder('CONNECT', LARGEST_HEAD, {
    interim: () => {},
    head: (head) => (status = head.status),
    data: () => {},
  });
  return readReply(socket, signal, (bytes) => {
    const progress = bytes ? decoder.read(bytes) : decoder.close();
    if (status !== 0 && (status < 200 || status > 299)) throw parentRefusal(status, `CONNECT ${authority}`);
    if (progress instanceof ParseFailure)
      throw new Problem(progress.type, `The parent proxy's answer to CONNECT is not valid HTTP: ${progress.reason}.`);
    return bytes && progress === 'done' ? decoder.offset : undefined;
  });
}

export function parentRefusal(status: number, what: string): Problem {
  const hint = status === 407 ? ' Check the credentials in upstream.proxy.' : '';
  return new Problem('destination_unavailable', `The parent proxy answered ${status} to ${what}.${hint}`, {
    status: 502,
  });
}
