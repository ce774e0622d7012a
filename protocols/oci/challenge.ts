import { resolveTarget, type Target } from '../../http/target';

/** Where and for what a registry wants its clients to get a token. */
export interface Challenge {
  readonly realm: Target;
  readonly service: string | undefined;
  readonly scope: string | undefined;
}

/** RFC 9110 §11.6.1: a scheme, or a parameter of the last one. */
const PART = /([\w!#$%&'*+.^`|~-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?/g;

/** The first Bearer challenge in a value of WWW-Authenticate. */
export function bearerChallenge(value: string, asked: Target): Challenge | undefined {
  let parameters: Map<string, string> | undefined;
  for (const [, name, quoted, plain] of value.matchAll(PART)) {
    const text = quoted?.replace(/\\(.)/g, '$1') ?? plain;
    if (text !== undefined) parameters?.set(name!.toLowerCase(), text);
    else if (parameters) break;
    else if (name!.toLowerCase() === 'bearer') parameters = new Map();
  }
  const reference = parameters?.get('realm');
  const realm = reference ? resolveTarget(reference, asked) : undefined;
  return realm && { realm, service: parameters!.get('service'), scope: parameters!.get('scope') };
}
