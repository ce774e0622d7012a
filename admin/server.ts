import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { StoreUnavailable } from '../cache/store/disk-guard';
import { ReadOnly } from '../cache/store/sqlite/database';
import { messageOf, Problem } from '../http/problem';
import { isLoopbackHost } from '../http/addresses';
import type { Engine } from '../proxy/engine';
import { listen } from '../proxy/listener/listen';
import type { ListenAddress } from '../config/values';
import { guard } from './guard';
import { HttpError, parseBody, parseQuery, sendJson } from './http';
import type { Operations } from './operations';
import { routes } from './routes';

const SECURITY_FIELDS = {
  'Cache-Control': 'no-store',
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'; sandbox",
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'no-referrer',
  'X-Content-Type-Options': 'nosniff',
};

/** The admin listener. */
export class AdminServer {
  private readonly server: Server;
  private isOnLoopback = true;
  private stopHistory: (() => void) | undefined;

  constructor(
    private readonly engine: Engine,
    private readonly operations: Operations,
  ) {
    const { limits, timeouts } = engine.config.settings;
    // A URL that is within its limit can triple in length as a query parameter.
    const options = {
      maxHeaderSize: 3 * limits.urlLength + limits.headSize,
      headersTimeout: timeouts.requestHead,
      requestTimeout: 2 * timeouts.requestHead,
    };
    this.server = createServer(options, (request, response) => {
      for (const [name, value] of Object.entries(SECURITY_FIELDS)) response.setHeader(name, value);
      this.answer(request, response).catch((error: unknown) => this.refuse(response, error));
    });
    this.server.maxConnections = 256;
  }

  async listen(address: ListenAddress): Promise<ListenAddress> {
    const bound = await listen(this.server, address, 'admin.listen');
    this.server.on('error', (error) =>
      this.engine.log.warn({ cause: error.message }, 'An admin connection could not be accepted'),
    );
    this.isOnLoopback = isLoopbackHost(bound.host);
    this.engine.dialer.ownListeners.set('admin', bound);
    this.stopHistory = this.operations.reports.startHistory();
    return bound;
  }

  async close(): Promise<void> {
    this.stopHistory?.();
    const closed = new Promise((resolve) => this.server.close(resolve));
    this.server.closeAllConnections();
    await closed;
  }

  private async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { admin, limits } = this.engine.config.settings;
    const [path, search] = request.url!.split(/\?(.*)/s);
    const candidates = routes.filter((candidate) => candidate.path === path);
    const route = candidates.find(({ method }) => method === (request.method === 'HEAD' ? 'GET' : request.method));
    guard(request, admin.token, this.isOnLoopback, !route?.isPublic);
    if (candidates.length === 0) throw new HttpError(404, 'There is no such route.');
    if (!route) {
      const allowed = candidates.map(({ method }) => method).join(', ');
      throw new HttpError(405, `This route takes ${allowed}.`, { Allow: allowed });
    }
    const query = route.query ? parseQuery(route.query, new URLSearchParams(search)) : {};
    const body = route.body && (await parseBody(route.body, request, limits.adminBody));
    const leaving = new AbortController();
    response.once('close', () => leaving.abort());
    const result = await route.handle({
      query,
      body,
      operations: this.operations,
      signal: leaving.signal,
      request,
      response,
    });
    if (typeof result === 'string') response.writeHead(200, { 'Content-Type': route.answer as string }).end(result);
    else if (result !== undefined) sendJson(response, 200, result);
  }

  private refuse(response: ServerResponse, error: unknown): void {
    if (response.headersSent) return void response.destroy();
    const status =
      error instanceof HttpError || error instanceof Problem
        ? error.status
        : error instanceof StoreUnavailable
          ? 503
          : error instanceof ReadOnly
            ? 409
            : 500;
    if (status === 500) this.engine.log.error({ err: error }, 'An admin request failed');
    if (error instanceof HttpError)
      for (const [name, value] of Object.entries(error.fields)) response.setHeader(name, value);
    sendJson(response, status, { error: messageOf(error) });
  }
}
