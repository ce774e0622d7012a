import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { isIP, type Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import tls from 'node:tls';
import { BoundedMap } from '../../../collections/bounded-map';
import { codeOf, messageOf, Problem } from '../../../http/problem';
import { hostAndPort, type Origin } from '../../../http/target';
import { abortable } from './abortable';
import { Intermediates, type Requester } from './intermediates';

/** How long one check of an origin's certificate is relied on by resuming its session, in milliseconds. */
const RESUMABLE_FOR = 3_600_000;
const MISSING_ISSUER = ['UNABLE_TO_VERIFY_LEAF_SIGNATURE', 'UNABLE_TO_GET_ISSUER_CERT_LOCALLY'];

interface Handshake {
  readonly origin: Origin;
  /** Makes the connection underneath. It is called again for each further try. */
  open(): Promise<Socket>;
  readonly offersH2: boolean;
  /** Undefined for the parent proxy, whose missing certificates could be fetched only through itself. */
  readonly requester: Requester | undefined;
  readonly signal: AbortSignal;
}

/** What a verified handshake leaves for the next with the same origin. */
interface Verified {
  readonly intermediates: readonly string[];
  readonly until: number;
  session?: Buffer;
}

class HandshakeFailure extends Problem {
  /** The certificate whose issuer is missing, if that was the cause. */
  orphan: X509Certificate | undefined;
}

/** Makes TLS connections that trust one set of roots. A reload makes a new one, so no session outlives its roots. */
export class TlsClient {
  private readonly verified = new BoundedMap<string, Verified>(1024);
  /** By their intermediates. Parsing the roots for one takes tens of milliseconds. */
  private readonly contexts = new BoundedMap<string, tls.SecureContext>(32);
  private readonly intermediates: Intermediates;

  constructor(
    private readonly roots: readonly string[],
    private readonly now: () => number = Date.now,
  ) {
    this.intermediates = new Intermediates(roots);
  }

  /** Resolves only to a connection whose certificate is verified. */
  async connect(handshake: Handshake): Promise<tls.TLSSocket> {
    const { origin, requester, signal } = handshake;
    const key = `${requester?.id ?? ''} ${origin.url}`;
    const known = this.verified.get(key);
    if (known && this.now() < known.until) {
      try {
        return await this.attempt(handshake, key, known.intermediates, known);
      } catch (error) {
        // Some servers fail a resumption outright, and an origin's chain can change.
        if (!(error instanceof HandshakeFailure)) throw error;
        this.verified.delete(key);
      }
    }
    try {
      return await this.attempt(handshake, key, []);
    } catch (error) {
      if (!(error instanceof HandshakeFailure) || !error.orphan || !requester) throw error;
      const missing = await abortable(this.intermediates.above(error.orphan, requester), signal).catch((cause) => {
        throw new Problem(error.type, `${error.message.slice(0, -1)}, and ${messageOf(cause)}.`, { cause });
      });
      if (missing.length === 0) throw error;
      return this.attempt(handshake, key, missing);
    }
  }

  private async attempt(
    handshake: Handshake,
    key: string,
    intermediates: readonly string[],
    earlier?: Verified,
  ): Promise<tls.TLSSocket> {
    const { origin, offersH2, signal } = handshake;
    const { host } = origin;
    const opening = handshake.open().catch((error: unknown) => {
      // A failed handshake with the parent says nothing about this origin.
      throw error instanceof HandshakeFailure ? new Problem(error.type, error.message, { cause: error }) : error;
    });
    // Parsing the roots takes tens of milliseconds the first time, which can pass while the connection is made.
    const [plain, secureContext] = await Promise.all([opening, nextTurn().then(() => this.contextWith(intermediates))]);
    const socket = tls.connect({
      socket: plain,
      host,
      servername: isIP(host) ? undefined : host.replace(/\.$/, ''),
      secureContext,
      session: earlier?.session,
      ALPNProtocols: offersH2 ? ['h2', 'http/1.1'] : ['http/1.1'],
      // Stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot switch it off.
      rejectUnauthorized: true,
    });
    let chain: tls.PeerCertificate[] = [];
    let verified: Verified | undefined;
    socket.on('error', () => {});
    // Ahead of Node's own listener, which destroys the socket if the chain is not trusted.
    socket.prependOnceListener('secure', () => (chain = socket.isSessionReused() ? [] : chainOf(socket)));
    socket.once('secureConnect', () => {
      // Resuming checks no certificate, so it does not put off the next check.
      const until = Math.min(this.now() + RESUMABLE_FOR, ...chain.map(({ valid_to }) => Date.parse(valid_to)));
      verified = socket.isSessionReused() ? earlier : { intermediates, until };
      if (verified && verified !== earlier) this.verified.set(key, verified);
    });
    socket.on('session', (session: Buffer) => verified && (verified.session = session));
    try {
      await once(socket, 'secureConnect', { signal });
      return socket;
    } catch (error) {
      socket.destroy();
      throw signal.aborted ? error : failureOf(error, origin, Boolean(socket.authorizationError), chain.at(-1));
    }
  }

  private contextWith(intermediates: readonly string[]): tls.SecureContext {
    const key = intermediates.join('');
    const context = this.contexts.get(key) ?? tls.createSecureContext({ ca: [...this.roots, ...intermediates] });
    // Set anew, so that the one used longest ago goes first.
    this.contexts.delete(key);
    this.contexts.set(key, context);
    return context;
  }
}

function chainOf(socket: tls.TLSSocket): tls.PeerCertificate[] {
  const chain: tls.PeerCertificate[] = [];
  for (let next = socket.getPeerCertificate(true); next?.raw && !chain.includes(next); next = next.issuerCertificate)
    chain.push(next);
  return chain;
}

function failureOf(
  error: unknown,
  { host, port }: Origin,
  isDistrusted: boolean,
  last: tls.PeerCertificate | undefined,
): HandshakeFailure {
  const name = hostAndPort(host, port);
  if (!isDistrusted) {
    const reason = (error as { reason?: string }).reason ?? messageOf(error);
    return new HandshakeFailure('tls_protocol_error', `TLS with ${name} failed: ${reason}.`, { cause: error });
  }
  const message = `The certificate of ${name} is not trusted: ${messageOf(error)}.`;
  const failure = new HandshakeFailure('tls_certificate_error', message, { cause: error });
  if (last && MISSING_ISSUER.includes(codeOf(error) ?? '')) failure.orphan = new X509Certificate(last.raw);
  return failure;
}
