import { createServer, type IncomingMessage, type OutgoingHttpHeaders, type ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { listen, LOOPBACK } from '../harness/ports';
import type { Scope } from '../harness/scope';
import type { Conduct } from '../origins/generated';

const TRICKLE_STEPS = 8;

export interface Page {
  status: number;
  fields?: OutgoingHttpHeaders;
  body?: Buffer | string;
}

export interface SiteConduct extends Conduct {
  /** An error in place of the page. */
  status?: number;
}

export function urlOf({ port }: { port: number }): string {
  return `http://${LOOPBACK}:${port}`;
}

/** An origin whose answers are made whole, and then sent with faults on demand. */
export class Site {
  port = 0;
  conduct: (size: number) => SiteConduct = () => ({});
  pageFor: (request: IncomingMessage) => Page | Promise<Page> = () => ({ status: 404 });
  private readonly server = createServer({ keepAliveTimeout: 600_000 }, (request, response) => {
    this.answer(request, response).catch(() => response.destroy());
  });

  static async start(scope: Scope): Promise<Site> {
    const site = new Site();
    site.port = await listen(site.server);
    scope.defer(() => site.server.close().closeAllConnections());
    return site;
  }

  dropConnections(): void {
    this.server.closeAllConnections();
  }

  private async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { status, fields, body = '' } = await this.pageFor(request);
    const whole = Buffer.from(body);
    const bytes = request.method === 'HEAD' ? Buffer.alloc(0) : whole;
    const { delay, bytesPerSecond, fail, chunked, status: error } = this.conduct(bytes.length);
    if (delay) await sleep(delay);
    if (error) return void response.writeHead(error).end();
    const hasLength = status !== 304 && !(chunked && bytes.length > 0);
    response.writeHead(status, { ...fields, ...(hasLength && { 'content-length': whole.length }) });
    const sent = bytes.subarray(0, fail?.after);
    const step = Math.ceil(sent.length / (bytesPerSecond ? TRICKLE_STEPS : 1));
    for (let offset = 0; offset < sent.length; offset += step) {
      response.write(sent.subarray(offset, offset + step));
      if (bytesPerSecond) await sleep((1000 * step) / bytesPerSecond);
    }
    if (!fail) return void response.end();
    // A reset discards what has not been read yet.
    await sleep(10);
    if (fail.by === 'reset' && !request.socket.destroyed) request.socket.resetAndDestroy();
  }
}
