import { createSecureContext, type SecureContext } from 'node:tls';
import type { Logger } from 'pino';
import type { Settings } from '../../config/schema';
import { ConfigError } from '../../config/validate';
import { messageOf } from '../../http/problem';
import { isExpired, readKeyPair, requireMatch } from './key-pair';

/** What the proxy's own port shows to clients that speak TLS. Undefined if it has no certificate. */
export async function listenerContext(
  { cert, key }: Settings['tls'],
  log: Logger | undefined,
): Promise<SecureContext | undefined> {
  if (cert === null || key === null) return undefined;
  const pair = await readKeyPair(cert, key);
  requireMatch(pair, cert, key);
  // Not an error, which would keep plain clients out too, and a worker from being replaced.
  if (isExpired(pair.certificate))
    log?.warn({ file: cert, expired: pair.certificate.validTo }, 'tls.cert has expired; renew it and reload');
  try {
    return createSecureContext({ cert: pair.chain, key: pair.key.export({ type: 'pkcs8', format: 'pem' }) });
  } catch (error) {
    throw new ConfigError(`${cert}: cannot be used for TLS: ${messageOf(error)}`, { cause: error });
  }
}
