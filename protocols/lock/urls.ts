import { escapeTarget, withoutQuery } from '../../http/target';
import { SIGNS_URL } from '../../policy/caching/redirected';
import { isHarmlessParameter } from '../../policy/sharing/credentials';
import { redactUrl } from '../../policy/sharing/redaction';

export const HIDDEN = '[hidden]';
/** Beside a signature, these say when and to whom it was given. */
const GOES_WITH_SIGNATURE = /^(?:e|exp|expiry|ts|time(?:stamp)?|nonce|actor_id|user_?id|x-xet-cas-uid)=/i;
/** Signatures whose names do not say so. */
const IS_SIGNATURE = /^(?:verify|hdnts|hdnea|__gda__)=/i;

/** A URL as a lock names it: without secrets, and without what differs each time that it is signed. */
export function lockedUrl(url: string): string {
  const hide = (pair: string): string => pair.replace(/=.*/, `=${HIDDEN}`);
  // A servlet writes its session into the path.
  const redacted = redactUrl(escapeTarget(url)).replace(/(?<=;jsessionid=)[^/?;]*/i, HIDDEN);
  const path = withoutQuery(redacted);
  if (path === redacted) return path;
  const pairs = redacted
    .slice(path.length + 1)
    .split('&')
    .map((pair) => (IS_SIGNATURE.test(pair) || isHarmlessParameter(pair.split('=', 1)[0]!) ? hide(pair) : pair));
  const isSigned = pairs.some((pair) => pair.endsWith(HIDDEN) && !isHarmlessParameter(pair.split('=', 1)[0]!));
  const signs = (pair: string): boolean => isSigned && (SIGNS_URL.test(pair) || GOES_WITH_SIGNATURE.test(pair));
  return `${path}?${pairs.map((pair) => (signs(pair) ? hide(pair) : pair)).join('&')}`;
}
