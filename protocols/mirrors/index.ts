import type { MirrorKindFactory } from '../../proxy/mirrors/contract';
import { cargo } from './cargo';
import { files } from './files';
import { npm } from './npm';
import { OciKind } from './oci/kind';
import { pypi } from './pypi';

/** In the order in which they are offered a request. */
export const MIRROR_KINDS: readonly MirrorKindFactory[] = [(host) => new OciKind(host), files, npm, pypi, cargo];
