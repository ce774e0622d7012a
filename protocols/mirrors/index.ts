import type { MirrorKindFactory } from '../../proxy/mirrors/contract';
import { files } from './files';

/** In the order in which they are offered a request. */
export const MIRROR_KINDS: readonly MirrorKindFactory[] = [files];
