import type { ProtocolFactory } from '../proxy/protocol';
import { GitProtocol } from './git/protocol';
import { GitLfsProtocol } from './git-lfs/protocol';
import { OciProtocol } from './oci/protocol';

/** In the order in which they are offered a request. */
export const PROTOCOLS: readonly ProtocolFactory[] = [
  (host) => new OciProtocol(host),
  (host) => new GitProtocol(host),
  (host) => new GitLfsProtocol(host),
];
