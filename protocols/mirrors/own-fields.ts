import type { Client } from '../../cache/contract';
import { type Fields, splitList } from '../../http/fields';
import type { Mirror } from '../../proxy/mirrors/contract';

/** These speak of the origin's host or its URLs. A client would take them for the proxy's, which all mirrors share. */
const OF_THE_HOST =
  /^(?:set-cookie2?|strict-transport-security|alt-svc|clear-site-data|service-worker-allowed|content-location|link)$/;
/** What a browser may run. It takes the last of several types, and guesses where it can read none. */
const MAY_BE_PAGE = /html|xml|xsl|multipart\/x-|unknown|,|^(?![\w.+-]+\/[\w.+-]+\s*(?:;|$))/i;

/** An origin's response fields, fit to come from the proxy's own host. The same object if they already are. */
export function ownFields(received: Fields, { login }: Mirror, { user }: Client): Fields {
  // With CORS, any web page could use the operator's login through the browser of someone who is allowed.
  let fields = received.filter((name) => !OF_THE_HOST.test(name) && !(login && name.startsWith('access-control-')));
  // One origin's scripts must not read the other mirrors.
  if (MAY_BE_PAGE.test(fields.get('content-type') ?? '')) fields = fields.plus('Content-Security-Policy', 'sandbox');
  return login && user !== undefined ? asPrivate(fields) : fields;
}

/** A cache between the client and the mirror must not pass it on to those who have not logged in. */
function asPrivate(fields: Fields): Fields {
  const others = splitList(fields.get('cache-control') ?? '').filter(
    (one) => !/^(?:public|private|s-maxage)\b/i.test(one),
  );
  return fields.with('Cache-Control', ['private', ...others].join(', '));
}
