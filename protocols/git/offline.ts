import { Problem } from '../../http/problem';
import { redactUrl } from '../../policy/sharing/redaction';
import type { RefRecord } from './ref-records';
import type { Remote } from './remote';

/** Offline, the cache cannot answer. */
export class OfflineMiss extends Problem {
  constructor(remote: Remote, why: string, records: readonly RefRecord[] = []) {
    // git sends its password only when asked for it.
    const challenge = records[0]?.challenge?.join(', ');
    super(
      'destination_unavailable',
      `ngcache is offline, and ${why} of ${redactUrl(remote.url)} for this client.`,
      challenge ? { status: 401, fields: { 'WWW-Authenticate': challenge } } : {},
    );
  }
}
