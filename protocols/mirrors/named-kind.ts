import { Problem } from '../../http/problem';
import { withoutQuery } from '../../http/target';
import type { Mirror, MirrorKindFactory } from '../../proxy/mirrors/contract';
import { fieldsFor } from '../../proxy/mirrors/credentials';
import { type Documents, DocumentReply, documentFields } from './documents/document-reply';
import { Links } from './links';
import { MirrorReply } from './mirror-reply';
import { splitPath, targetOf } from './paths';

/** How a kind differs from a plain tree of files. Each `path` is below the mirror's name, and has no query. */
interface Traits {
  readonly documents?: Documents;
  /** Whether a POST only asks a question. */
  isQuery?(path: string): boolean;
  /** Whether it is about the account that is logged in. */
  isAccount?(path: string): boolean;
}

/** A kind that serves each of its mirrors at /NAME/. */
export function namedKind(kind: Mirror['kind'], { documents, isQuery, isAccount }: Traits = {}): MirrorKindFactory {
  return ({ log }) => ({
    name: kind,
    claim(request, mirrors) {
      const { name, rest } = splitPath(request.path);
      const mirror = mirrors.find((candidate) => candidate.name === name);
      if (!mirror) return undefined;
      const { method } = request;
      const path = withoutQuery(rest);
      const isRead = method === 'GET' || method === 'HEAD';
      if (!isRead && !(method === 'POST' && isQuery?.(path))) throw onlyDownloads(name);
      if (mirror.login && isAccount?.(path))
        throw new Problem(
          'http_request_denied',
          `The mirror "${name}" does not show the account that it logs in with.`,
        );

      const target = targetOf(mirror, rest);
      const links = new Links(mirror, request, log);
      const fields = fieldsFor(mirror, target, request.fields);
      const expected = isRead && documents?.mayBeAt(path) ? documents : undefined;
      return {
        mirror,
        target,
        fields: expected ? documentFields(fields, links) : fields,
        serve(ruled, client, onward) {
          const reply = new MirrorReply(client, links, target);
          onward(ruled, expected ? new DocumentReply(reply, expected, { path, url: target.url, links }) : reply);
        },
      };
    },
  });
}

function onlyDownloads(name: string): Problem {
  return new Problem('http_request_denied', `The mirror "${name}" is only for downloads. Send changes to its origin.`, {
    status: 405,
    fields: { Allow: 'GET, HEAD' },
  });
}
