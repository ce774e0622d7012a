import type { Upload } from '../../cache/contract';
import type { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';

/** This much of a request's content is kept, so that it can be sent again on another connection. */
const REPLAY_LIMIT = 1024 * 1024;

export interface UploadTarget {
  /** False asks for a pause until `resume`. */
  write(bytes: Buffer): boolean;
  end(trailers: Fields | undefined): void;
}

/** A request's content on its way to the origin. */
export class ReplayableUpload {
  /** Whether the client is the one who is being waited for. */
  awaitsClient = false;
  private target: UploadTarget | undefined;
  private kept: Buffer[] | undefined = [];
  private size = 0;
  private isReading = false;
  private isEnded = false;

  constructor(
    private readonly upload: Upload,
    onError: (problem: Problem) => void,
  ) {
    upload.stream.on('error', (error) =>
      onError(new Problem('http_request_error', `The upload broke off: ${error.message}`, { cause: error })),
    );
  }

  get canReplay(): boolean {
    return this.kept !== undefined;
  }

  /** Sends the content from its start. */
  pipeTo(target: UploadTarget): void {
    this.target = target;
    for (const bytes of this.kept!) target.write(bytes);
    if (this.isEnded) return this.end();
    if (!this.isReading)
      this.upload.stream.on('data', (bytes: Buffer) => this.write(bytes)).on('end', () => this.end());
    this.isReading = true;
    this.resume();
  }

  resume(): void {
    if (!this.target) return;
    this.awaitsClient = !this.isEnded;
    this.upload.stream.resume();
  }

  /** Holds the rest back for another connection. */
  unpipe(): void {
    this.target = undefined;
    this.upload.stream.pause();
  }

  /** The origin has begun to answer, so there will be no second try. */
  commit(): void {
    this.kept = undefined;
  }

  /** What is left is read and dropped, so that the client gets to its answer. */
  discard(): void {
    this.target = this.kept = undefined;
    this.upload.stream.resume();
  }

  private write(bytes: Buffer): void {
    if ((this.size += bytes.length) > REPLAY_LIMIT) this.kept = undefined;
    this.kept?.push(bytes);
    if (bytes.length === 0 || !this.target || this.target.write(bytes)) return;
    this.awaitsClient = false;
    this.upload.stream.pause();
  }

  private end(): void {
    this.isEnded = true;
    this.awaitsClient = false;
    const trailers = this.upload.trailers?.().endToEnd();
    this.target?.end(trailers?.names.length ? trailers : undefined);
  }
}
