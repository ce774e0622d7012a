import { Readable } from 'node:stream';
import type { Upload } from '../cache/contract';
import type { Decision } from '../policy/decision';
import type { Fields } from '../http/fields';
import { type ReloadMode, RequestHead } from '../policy/caching/request';
import type { ResponseHead } from '../policy/caching/response';
import type { AdmittedClient } from './access/access-control';
import type { Peer, Responder } from './contract';
import type { Engine } from './engine';
import type { CompiledFilter } from './filters/registry';

interface LocalRequest {
  readonly method: string;
  readonly url: string;
  readonly fields: Fields;
  readonly upload?: Upload;
  readonly reload?: ReloadMode;
  readonly priority?: number;
  readonly filters?: readonly CompiledFilter[];
  readonly signal?: AbortSignal;
  /** On whose behalf it is made; by default this program's own. */
  readonly client?: AdmittedClient;
}

export interface LocalResponse {
  readonly head: ResponseHead;
  readonly decision: Decision;
  /** Read it to its end or destroy it. */
  readonly body: Readable;
}

/** Sends a request into the pipeline from inside the process. What the proxy would answer with an error, rejects. */
export function dispatch(engine: Engine, request: LocalRequest): Promise<LocalResponse> {
  const { method, url, fields, signal, client = engine.config.access.client('127.0.0.1'), ...rest } = request;
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const onAbort = (): void => void body.destroy(signal!.reason as Error);
    const body: Readable = new Readable({
      read: () => responder.listener?.drained(),
      destroy(error, done) {
        signal?.removeEventListener('abort', onAbort);
        responder.listener?.left();
        reject(error ?? new Error('The request was abandoned.'));
        done(error);
      },
    });
    const responder: Responder = {
      listener: undefined,
      interim() {},
      head(head, decision, problem) {
        if (problem) body.destroy(problem);
        else resolve({ head, decision, body });
      },
      write: (bytes) => body.destroyed || body.push(bytes),
      end: () => body.push(null),
      destroy: (error) => body.destroy(error),
    };
    // The error also reaches whoever reads the body, or else the promise.
    body.on('error', () => {});
    signal?.addEventListener('abort', onAbort);
    const head = new RequestHead(fields, engine.clock());
    const peer: Peer = { address: client.address, client };
    body.once('close', () => peer.pinning?.release());
    engine.pipeline.handle({ ...rest, peer, method, target: url, version: '1.1', head }, responder);
  });
}
