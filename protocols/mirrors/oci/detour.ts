import { type Flow, NO_FLOW, type Sink } from '../../../copier/contract';
import type { Fields } from '../../../http/fields';
import type { ResponseHead } from '../../../policy/caching/response';

/** Stands for a sink while other requests come first, and for whichever source answers it in the end. */
export class Detour implements Sink {
  /** False once the sink has left. */
  isOpen = true;
  private flow: Flow = NO_FLOW;
  private isPaused = false;
  private onLeft: (() => void) | undefined;

  constructor(private readonly sink: Sink) {
    sink.start({
      abort: () => ((this.isOpen = false), this.flow.abort(), this.onLeft?.()),
      pause: () => ((this.isPaused = true), this.flow.pause()),
      resume: () => ((this.isPaused = false), this.flow.resume()),
    });
  }

  /**
   * Has a source answer the sink, unless `takes` dislikes its head. Resolves to that head then, and to undefined
   * once the sink is being answered or has left. Rejects with a problem that comes before the head.
   */
  offer(send: (sink: Sink) => void, takes: (head: ResponseHead) => boolean): Promise<ResponseHead | undefined> {
    return new Promise((resolve, reject) => {
      if (!this.isOpen) return resolve(undefined);
      this.onLeft = () => resolve(undefined);
      let flow = NO_FLOW;
      let isTaken = false;
      send({
        start: (own) => this.start((flow = own)),
        head: (head) => {
          isTaken = takes(head);
          resolve(isTaken ? undefined : head);
          if (isTaken) return this.head(head);
          this.flow = NO_FLOW;
          // A short body is left to run out, which keeps the connection.
          if ((head.contentLength ?? Infinity) > 16 * 1024) flow.abort();
          else flow.resume();
        },
        chunk: (bytes, offset) => isTaken && this.chunk(bytes, offset),
        done: (trailers, doubt) => isTaken && this.done(trailers, doubt),
        problem: (error) => (isTaken ? this.problem(error) : reject(error)),
      });
    });
  }

  start(flow: Flow): void {
    this.flow = flow;
    if (!this.isOpen) flow.abort();
    else if (this.isPaused) flow.pause();
  }

  head(head: ResponseHead): void {
    if (this.isOpen) this.sink.head(head);
  }

  chunk(bytes: Buffer, offset: number): void {
    if (this.isOpen) this.sink.chunk(bytes, offset);
  }

  done(trailers?: Fields, doubt?: string): void {
    if (this.isOpen) this.sink.done(trailers, doubt);
  }

  problem(error: Error): void {
    if (this.isOpen) this.sink.problem(error);
  }
}

/** Runs the steps that lead to an answer. What they throw is the answer. */
export function detour(sink: Sink, steps: (detour: Detour) => Promise<void>): void {
  const own = new Detour(sink);
  steps(own).catch((error: Error) => own.problem(error));
}
