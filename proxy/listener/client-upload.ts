import { Readable } from 'node:stream';
import type { Upload } from '../../cache/contract';
import { Fields } from '../../http/fields';
import { BodyDecoder, type BodyReceiver, type Progress } from '../../http/http1/body-decoder';

/** The content of an HTTP/1 request, on its way from the socket to whoever sends it on. */
export class ClientUpload implements Upload, BodyReceiver {
  readonly stream: Readable;
  readonly decoder: BodyDecoder;
  /** The reader has fallen behind, so the socket should be paused until `onRoom` is called. */
  isFull = false;

  constructor(framing: number | 'chunked', maxTrailerSize: number, onRoom: () => void) {
    const makeRoom = (): void => {
      this.isFull = false;
      onRoom();
    };
    this.decoder = new BodyDecoder(framing, 'request', maxTrailerSize, this);
    // Once the stream is destroyed, the rest is read and dropped. There may be no reader to hear of an error.
    this.stream = new Readable({ read: makeRoom }).on('close', makeRoom).on('error', () => {});
  }

  trailers(): Fields {
    return this.decoder.trailers ?? Fields.none;
  }

  /** `bytes` must not be used again: the stream gets slices of it. */
  read(bytes: Buffer, start: number): Progress {
    const progress = this.decoder.read(bytes, start, bytes.length);
    if (progress === 'done' && !this.stream.destroyed) this.stream.push(null);
    return progress;
  }

  data(bytes: Buffer, start: number, end: number): void {
    if (this.stream.destroyed) return;
    // Set first, because the stream may ask for more before `push` returns.
    this.isFull = true;
    if (this.stream.push(bytes.subarray(start, end))) this.isFull = false;
  }

  /** Ends the stream with an error, so that a part cannot pass for the whole. */
  abandon(reason: string): void {
    this.stream.destroy(new Error(reason));
  }
}
