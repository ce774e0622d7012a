import { Transform } from 'node:stream';
import { Problem } from '../../http/problem';
import { type Links, parseLink } from './links';
import { namedKind } from './named-kind';

const LARGEST_CONFIG = 64 * 1024;
/** Such as `{crate}`, after a URL has escaped it. */
const MARKER = /%7B(crate|version|prefix|lowerprefix|sha256-checksum)%7D/g;

/** A sparse index of crates. Its config.json says where they are downloaded. */
export const cargo = namedKind('cargo', {
  documents: {
    mayBeAt: (path) => /(?:^|\/)config\.json$/.test(path),
    rewriter:
      (_, { links }) =>
      () =>
        configRewriter(links),
  },
});

function configRewriter(links: Links): Transform {
  let whole = Buffer.alloc(0);
  return new Transform({
    transform(bytes: Buffer, _, done) {
      whole = Buffer.concat([whole, bytes]);
      done(whole.length > LARGEST_CONFIG ? new Error('config.json is too large') : null);
    },
    flush(done) {
      try {
        done(null, JSON.stringify(mirrored(JSON.parse(whole.toString()) as Record<string, unknown> | null, links)));
      } catch (error) {
        done(error as Error);
      }
    },
  });
}

function mirrored(config: Record<string, unknown> | null, links: Links): object {
  const { mirror, request } = links;
  if (typeof config?.dl !== 'string') throw new Error('config.json has no "dl"');
  const url = parseLink(config.dl);
  // A bare host gains a slash as a URL, and Cargo adds one of its own.
  const gained = config.dl.endsWith('/') ? '' : /\/$/;
  const dl = url ? links.to(url).replace(MARKER, '{$1}').replace(gained, '') : config.dl;
  if (request.client.user === undefined) return { ...config, dl, ...(mirror.login && { 'auth-required': false }) };
  // Cargo sends its token, which is now the login for this proxy, to wherever `dl` and `api` point.
  if (!url || links.through(url) === undefined) {
    const advice = `add it to mirrors.${mirror.name}.links`;
    throw new Problem('http_protocol_error', `Cargo would send your login to the host that has the crates; ${advice}.`);
  }
  return { ...config, dl, api: undefined, 'auth-required': true };
}
