import { METHODS } from 'node:http';
import type { Socket } from 'node:net';
import { TLS_HANDSHAKE } from '../../http/http1/request-decoder';

/** `silent` is a client that has sent nothing yet. It may be waiting for the server, as in SMTP. */
export type Spoken = 'tls' | 'http' | 'other' | 'silent';

/** This much of a first line is enough to go by. */
const ENOUGH = 1024;
/** How long the rest of a first line is waited for, in milliseconds. Another protocol may wait for an answer instead. */
const LINE_TIMEOUT = 500;
const REQUEST_LINE = /^[!#$%&'*+\-.^_`|~\w]+ +[^ \n]+ +HTTP\/1\.\d *\r?\n/;
const REQUEST_START = /^[!#$%&'*+\-.^_`|~\w]+(?: +(?:[/*h][^\n]*)?)?$/i;

/** What a client starts to speak in a tunnel, within `timeout` milliseconds and before `stop`. The bytes stay unread. */
export function sniff(socket: Socket, timeout: number, stop?: Promise<unknown>): Promise<Spoken> {
  return new Promise((resolve) => {
    let seen = 0;
    let isDecided = false;
    const decide = (spoken: Spoken): void => {
      if (isDecided) return;
      isDecided = true;
      clearTimeout(timer);
      socket.off('readable', look).off('close', leave).off('end', leave).pause();
      resolve(spoken);
    };
    const look = (): void => {
      if (seen > 0 && socket.readableLength === seen) return;
      const bytes = socket.read() as Buffer | null;
      if (!bytes) return;
      // Put back at once, or a client that has stopped sending would end the stream, and they would be lost.
      socket.unshift(bytes);
      const spoken = recognise(bytes);
      if (spoken) return decide(spoken);
      if (seen === 0) {
        clearTimeout(timer);
        timer = setTimeout(giveUp, LINE_TIMEOUT);
      }
      seen = bytes.length;
    };
    const leave = (): void => decide('other');
    const giveUp = (): void => decide(seen === 0 ? 'silent' : 'other');
    let timer = setTimeout(giveUp, timeout);
    void stop?.then(() => seen === 0 && giveUp());
    if (socket.readable) socket.on('readable', look).on('close', leave).on('end', leave);
    else leave();
  });
}

/** Any token can be a method, so it takes the version to tell HTTP from the likes of RTSP and Redis. */
function recognise(bytes: Buffer): Spoken | undefined {
  if (bytes[0] === TLS_HANDSHAKE) return 'tls';
  const text = bytes.toString('latin1', 0, ENOUGH);
  if (REQUEST_LINE.test(text)) return 'http';
  if (!REQUEST_START.test(text)) return 'other';
  if (text.length === ENOUGH) return text.includes(' ') ? 'http' : 'other';
  return METHODS.some((method) => text.startsWith(`${method} /`)) ? 'http' : undefined;
}
