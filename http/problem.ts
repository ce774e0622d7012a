/** The proxy error types of RFC 9209 §2.3 that ngcache reports, with their usual status. */
const STATUS = {
  dns_error: 502,
  dns_timeout: 504,
  destination_unavailable: 504,
  destination_ip_prohibited: 403,
  destination_ip_unroutable: 502,
  connection_refused: 502,
  connection_terminated: 502,
  connection_timeout: 504,
  connection_read_timeout: 504,
  connection_limit_reached: 503,
  tls_protocol_error: 502,
  tls_certificate_error: 502,
  http_request_error: 400,
  http_request_denied: 403,
  http_response_incomplete: 502,
  http_response_header_section_size: 502,
  http_response_transfer_coding: 502,
  http_response_timeout: 504,
  http_protocol_error: 502,
  proxy_internal_error: 500,
  proxy_loop_detected: 502,
} as const;

export type ProblemType = keyof typeof STATUS;

interface ProblemOptions extends ErrorOptions {
  status?: number;
  /** Further fields of the error response, such as a challenge. */
  fields?: Record<string, string>;
}

/** Why the proxy itself had to answer a request. The message is shown to the client. */
export class Problem extends Error {
  override readonly name = 'Problem';
  readonly status: number;
  readonly fields: Record<string, string>;

  constructor(
    readonly type: ProblemType,
    message: string,
    options: ProblemOptions = {},
  ) {
    super(message, options);
    this.status = options.status ?? STATUS[type];
    this.fields = options.fields ?? {};
  }

  static from(error: unknown): Problem {
    return error instanceof Problem ? error : new Problem('proxy_internal_error', messageOf(error), { cause: error });
  }

  /** True where the origin could not be heard, as opposed to being refused or distrusted. */
  get isOutage(): boolean {
    return this.status > 500 && this.type !== 'tls_certificate_error' && this.type !== 'proxy_loop_detected';
  }
}

export function messageOf(error: unknown): string {
  return String((error as Error | undefined)?.message ?? error);
}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}
