import { Problem } from '../../http/problem';
import { parseTarget } from '../../http/target';
import type { MirrorKindFactory } from '../../proxy/mirrors/contract';
import { fieldsFor } from '../../proxy/mirrors/credentials';

/** Any tree of files. */
export const files: MirrorKindFactory = () => ({
  name: 'files',
  claim({ method, path, fields }, mirrors) {
    const mirror = mirrors.find(({ name }) => path.startsWith(`/${name}/`));
    if (!mirror) return undefined;
    if (method !== 'GET' && method !== 'HEAD')
      throw new Problem('http_request_denied', 'A mirror is only for downloads.', { status: 405 });
    const target = parseTarget(mirror.origin + path.slice(mirror.name.length + 1));
    return { mirror, target, fields: fieldsFor(mirror, target, fields) };
  },
});
