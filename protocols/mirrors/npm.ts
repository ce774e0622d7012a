import { unescape } from 'node:querystring';
import { jsonLinks } from './documents/json-links';
import { parseLink } from './links';
import { namedKind } from './named-kind';

const PACKAGE = /^(?:@[^/]+(?:\/|%2f))?[^/]+$/i;

/** An npm registry. The metadata of a package names each version's tarball by its whole URL. */
export const npm = namedKind('npm', {
  documents: {
    mayBeAt: (path) => !path.endsWith('.tgz') || PACKAGE.test(path),
    rewriter({ mediaType }, { path, links }) {
      // A registry that is a folder of static files does not call them JSON.
      if (!mediaType.endsWith('json') && !(PACKAGE.test(path) && !path.endsWith('.tgz'))) return undefined;
      return () =>
        jsonLinks('tarball', (reference) => {
          const url = parseLink(reference);
          return url && links.to(url);
        });
    },
  },
  isQuery: (path) => /^-\/npm\/v1\/security\/(?:advisories\/bulk|audits(?:\/quick)?)$/.test(path),
  isAccount: (path) =>
    /(?:^|\/)-\/[./]*(?:whoami|user|npm\/[./]*v1\/[./]*(?:user|tokens))(?:[/;]|$)/i.test(unescape(path)),
});
