import type { ProblemType } from './problem';

/** Why a message cannot be read. It is returned, never thrown. */
export class ParseFailure {
  constructor(
    /** Fit to follow "is not valid HTTP: ". It quotes nothing that could be private. */
    readonly reason: string,
    /** For a response. A request's failure is always an `http_request_error`. */
    readonly type: ProblemType = 'http_protocol_error',
    /** For a request. */
    readonly status: number = 400,
  ) {}
}

export function tooLarge(part: string): ParseFailure {
  return new ParseFailure(`its ${part} is larger than limits.headSize`, 'http_response_header_section_size', 431);
}

export function cutShort(where: string): ParseFailure {
  return new ParseFailure(`the connection closed ${where}`, 'http_response_incomplete');
}
