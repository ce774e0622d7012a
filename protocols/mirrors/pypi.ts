import { htmlLinks } from './documents/html-links';
import { jsonLinks } from './documents/json-links';
import { parseLink } from './links';
import { namedKind } from './named-kind';

/** A distribution, or what lies beside it under the same name (PEP 658). */
const FILE = /\.(?:whl|egg|zip|tgz|tar(?:\.\w+)?)(?:\.(?:metadata|asc))?$/;

/** A Python package index: the simple API in HTML (PEP 503) and JSON (PEP 691), and PyPI's own JSON API. */
export const pypi = namedKind('pypi', {
  documents: {
    mayBeAt: (path) => !FILE.test(path),
    rewriter({ mediaType }, { url, links }) {
      // Pages also link to home pages and the like, of which the operator need not be told.
      const rewrite = (link: URL): string =>
        FILE.test(link.pathname) ? links.to(link) : (links.through(link) ?? link.href);
      if (mediaType.endsWith('html')) return () => htmlLinks(url, rewrite);
      if (!mediaType.endsWith('json')) return undefined;
      return () =>
        jsonLinks('url', (reference) => {
          const link = parseLink(reference, url);
          return link && rewrite(link);
        });
    },
  },
});
