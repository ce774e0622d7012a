import { redactUrl } from '../policy/sharing/redaction';
import { messageOf, Problem } from '../http/problem';

/** No response could be had. A TypeError, as from the standard fetch; `cause` leads to the system's error. */
export class NetworkError extends TypeError {
  override readonly name = 'NetworkError';
  /** The error type of RFC 9209, such as `dns_error`. */
  readonly code: string;

  constructor(cause: unknown) {
    super(messageOf(cause), { cause });
    this.code = cause instanceof Problem ? cause.type : 'proxy_internal_error';
  }
}

/** A response came, but not the one that was needed. Its body has been discarded. */
export class StatusError extends Error {
  override readonly name: string = 'StatusError';
  readonly status: number;
  readonly headers: Headers;

  constructor(response: Response, what: string = `answered ${response.status} ${response.statusText}`.trim()) {
    super(`${redactUrl(response.url)} ${what}`);
    this.status = response.status;
    this.headers = response.headers;
  }
}

/** A precondition did not hold (412): someone else has changed, made or removed the resource. */
export class ConflictError extends StatusError {
  override readonly name = 'ConflictError';

  constructor(response: Response) {
    super(response, 'is not as the precondition requires (412)');
  }
}

/** The origin has nothing that the preferences allow. */
export class NotAcceptableError extends StatusError {
  override readonly name = 'NotAcceptableError';
}
