import type { MirrorKindFactory } from '../../proxy/mirrors/contract';
import { files } from './files';
import { OciKind } from './oci/kind';

/** In the order in which they are offered a request. */
export const MIRROR_KINDS: readonly MirrorKindFactory[] = [(host) => new OciKind(host), files];
