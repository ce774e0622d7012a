import type { ParseFailure } from '../../http/parse-failure';
import { codeOf, messageOf, Problem, type ProblemType } from '../../http/problem';
import { hostAndPort, type Origin } from '../../http/target';

const KNOWN: Record<string, [ProblemType, string]> = {
  ECONNREFUSED: ['connection_refused', 'refused the connection'],
  EHOSTUNREACH: ['destination_ip_unroutable', 'is unreachable'],
  ENETUNREACH: ['destination_ip_unroutable', 'is unreachable'],
  EADDRNOTAVAIL: ['destination_ip_unroutable', 'is unreachable'],
  ETIMEDOUT: ['connection_timeout', 'timed out'],
  EMFILE: ['connection_limit_reached', 'cannot be dialled: the proxy is out of file descriptors'],
  ENFILE: ['connection_limit_reached', 'cannot be dialled: the system is out of file descriptors'],
  ECONNRESET: ['connection_terminated', 'closed the connection'],
  EPIPE: ['connection_terminated', 'closed the connection'],
  HPE_HEADER_OVERFLOW: ['http_response_header_section_size', 'sent a head larger than limits.headSize'],
  HPE_INVALID_EOF_STATE: ['http_response_incomplete', 'closed the connection in mid-response'],
};

/** Names the cause of a failure on the way to an origin, in the terms of RFC 9209. */
export function describeFailure(error: unknown, origin: Origin): Problem {
  if (error instanceof Problem) return error;
  const code = codeOf(error) ?? '';
  const [type, what] = KNOWN[code] ?? [
    code.startsWith('ERR_SSL') ? 'tls_protocol_error' : 'http_protocol_error',
    `sent an invalid response: ${messageOf(error)}`,
  ];
  return new Problem(type, `${hostAndPort(origin.host, origin.port)} ${what}.`, { cause: error });
}

export function badResponse({ authority }: Origin, { type, reason }: ParseFailure): Problem {
  if (type === 'connection_terminated') return new Problem(type, `${authority} closed the connection.`);
  const what = type === 'http_response_incomplete' ? 'is not whole' : 'is not valid HTTP';
  return new Problem(type, `The response of ${authority} ${what}: ${reason}.`);
}

export function silence({ host, port }: Origin, isAnswered: boolean): Problem {
  const [type, what] = isAnswered
    ? (['connection_read_timeout', 'nothing more'] as const)
    : (['http_response_timeout', 'no response'] as const);
  return new Problem(type, `${hostAndPort(host, port)} sent ${what} within timeouts.origin.`);
}
