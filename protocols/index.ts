import type { ProtocolFactory } from '../proxy/protocol';
import { gitOutlook } from './git/outlook';
import { GitProtocol } from './git/protocol';
import { GitLfsProtocol } from './git-lfs/protocol';
import { OciProtocol } from './oci/protocol';
import type { OutlookOf } from './outlook';

/** In the order in which they are offered a request. */
export const PROTOCOLS: readonly ProtocolFactory[] = [
  (host) => new OciProtocol(host),
  (host) => new GitProtocol(host),
  (host) => new GitLfsProtocol(host),
];

/** For `explain`. */
export const OUTLOOKS: readonly OutlookOf[] = [gitOutlook];
