import { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { Fields } from '../../../http/fields';
import { requestHead } from '../../../http/http1/encoder';
import { ResponseDecoder } from '../../../http/http1/response-decoder';
import { ParseFailure } from '../../../http/parse-failure';
import { type Origin, parseOrigin } from '../../../http/target';
import type { Parent } from './route';
import { abortable } from './abortable';
import { readReply } from './read-reply';

/** Head and body, in bytes. */
const LARGEST = 64 * 1024;
/** With redirects, in milliseconds. */
const TIME_LIMIT = 5000;
const MOST_REDIRECTS = 3;
const MOST_CERTIFICATES = 16;

/** Connects with the checks of the client on whose behalf the certificate is fetched. */
export type DialForIssuer = (origin: Origin) => Promise<{ socket: Socket; parent: Parent | undefined; via: string }>;

/** The certificates at a "CA Issuers" URL (RFC 5280 §4.2.2.1). Nothing about them is checked here. */
export async function downloadIssuers(location: string, dial: DialForIssuer): Promise<X509Certificate[]> {
  const limit = new AbortController();
  const timer = setTimeout(() => limit.abort(new Error('it took too long')), TIME_LIMIT).unref();
  try {
    for (let url = new URL(location), redirects = 0; redirects <= MOST_REDIRECTS; redirects++) {
      // As in browsers: https could need a further certificate in turn.
      if (url.protocol !== 'http:') throw new Error('only http: URLs are fetched');
      const { status, next, body } = await get(url, dial, limit.signal);
      if (status === 200) return await parseCertificates(body);
      if (status < 300 || status > 399 || !next) throw new Error(`the server answered ${status}`);
      url = new URL(next, url);
    }
    throw new Error('it redirects too often');
  } finally {
    clearTimeout(timer);
  }
}

async function get(
  url: URL,
  dial: DialForIssuer,
  signal: AbortSignal,
): Promise<{ status: number; next: string | undefined; body: Buffer }> {
  const origin = parseOrigin(url.origin);
  const dialling = dial(origin);
  try {
    const { socket, parent, via } = await abortable(dialling, signal);
    const login = parent?.authorization && { 'Proxy-Authorization': parent.authorization };
    const fields = Fields.of({ Host: origin.authority, Via: via, Connection: 'close', ...login });
    socket.write(
      requestHead('GET', `${parent ? origin.url : ''}${url.pathname}${url.search}`, fields, false),
      'latin1',
    );
    const chunks: Buffer[] = [];
    let [status, size] = [0, 0];
    let next: string | undefined;
    const decoder = new ResponseDecoder('GET', LARGEST, {
      interim: () => {},
      head: (head) => ([status, next] = [head.status, head.fields.get('location')]),
      data: (bytes, start, end) => chunks.push(bytes.subarray(start, end)),
    });
    await readReply(socket, signal, (bytes) => {
      if ((size += bytes?.length ?? 0) > LARGEST) throw new Error('it is larger than 64 KiB');
      const progress = bytes ? decoder.read(bytes) : decoder.close();
      if (progress instanceof ParseFailure) throw new Error(`the response is not valid HTTP: ${progress.reason}`);
      return progress === 'done' ? Infinity : undefined;
    });
    return { status, next, body: Buffer.concat(chunks) };
  } finally {
    dialling.then(({ socket }) => socket.destroy()).catch(() => {});
  }
}

/** Certificates or PKCS #7 bundles of them, in DER or PEM. */
async function parseCertificates(body: Buffer): Promise<X509Certificate[]> {
  const blocks = [...body.toString('latin1').matchAll(/-----BEGIN [A-Z\d ]+-----([^-]+)-----END/g)];
  const parts = blocks.length > 0 ? blocks.map(([, base64]) => Buffer.from(base64!, 'base64')) : [body];
  try {
    return (await Promise.all(parts.slice(0, MOST_CERTIFICATES).map(parseDer))).flat().slice(0, MOST_CERTIFICATES);
  } catch {
    throw new Error('it is not a certificate');
  }
}

async function parseDer(der: Buffer): Promise<X509Certificate[]> {
  try {
    return [new X509Certificate(der)];
  } catch {
    const { X509Certificates } = await import('@peculiar/x509');
    const bundle = [...new X509Certificates(new Uint8Array(der))];
    return bundle.map(({ rawData }) => new X509Certificate(Buffer.from(rawData)));
  }
}
