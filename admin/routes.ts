import { pipeline } from 'node:stream/promises';
import * as z from 'zod';
import { withoutQuery } from '../http/target';
import { sendJson } from './http';
import { describeMirrors } from './mirrors';
import { describeApi } from './openapi';
import { pages } from './pages';
import { route, type Route } from './route';
import * as shapes from './shapes';

const { url } = shapes;
const headers = z.string().optional().describe('Request fields, as lines of "Name: value".');

export const routes: readonly Route[] = [
  route({
    method: 'GET',
    path: '/healthz',
    summary: 'Liveness, and what is wrong if anything is',
    isPublic: true,
    answer: shapes.healthShape,
    async handle({ operations, response }) {
      const health = await operations.reports.health();
      sendJson(response, health.status === 'down' ? 503 : 200, health);
    },
  }),
  route({
    method: 'GET',
    path: '/api/stats',
    summary: 'Counters since the start, and sizes',
    answer: shapes.statsShape,
    handle: ({ operations }) => operations.reports.stats(),
  }),
  route({
    method: 'GET',
    path: '/api/entries',
    summary: 'One page of entries',
    query: shapes.listQuery,
    answer: shapes.pageShape,
    handle: ({ operations, query }) => operations.entries.list(query),
  }),
  route({
    method: 'DELETE',
    path: '/api/entries',
    summary: 'Purge the entries that exactly one filter selects',
    query: shapes.purgeQuery,
    answer: shapes.purgedShape,
    handle: ({ operations, query }) => operations.entries.purge(query),
  }),
  route({
    method: 'GET',
    path: '/api/entry',
    summary: 'Every variant of one URL',
    query: z.strictObject({ url }),
    answer: shapes.entryShape,
    handle: ({ operations, query }) => operations.entries.show(query.url),
  }),
  route({
    method: 'PATCH',
    path: '/api/entry',
    summary: "Change an entry's properties, all or none",
    query: z.strictObject({ url }),
    body: shapes.changesShape,
    answer: shapes.entryShape,
    handle: ({ operations, query, body }) => operations.entries.change(query.url, body),
  }),
  route({
    method: 'GET',
    path: '/api/body',
    summary: 'Download a stored body, still in its content coding',
    query: z.strictObject({
      url,
      variant: z.string().regex(/^\d+$/, 'expected a number').default('0').describe('Its place in /api/entry.'),
    }),
    answer: 'application/octet-stream',
    async handle({ operations, query, response }) {
      const { variant, chunks } = await operations.entries.body(query.url, Number(query.variant));
      const name =
        withoutQuery(query.url)
          .split('/')
          .at(-1)!
          .replace(/[^\w.-]/g, '_')
          .slice(-100) || 'body';
      // Never under its own type: it would run with the rights of the admin origin.
      response.writeHead(200, {
        'Content-Type': 'application/octet-stream',
        'Content-Disposition': `attachment; filename="${name}"`,
        'Content-Length': variant.record.body.size,
      });
      await pipeline(chunks, response);
    },
  }),
  route({
    method: 'GET',
    path: '/api/explain',
    summary: 'What happened to a URL last, and what would happen now',
    query: z.strictObject({ url, headers }),
    answer: shapes.explanationShape,
    handle: ({ operations, query }) => operations.explain(query.url, query.headers),
  }),
  route({
    method: 'POST',
    path: '/api/fetch',
    summary: 'Fetch a URL into the cache',
    body: z.strictObject({ url, headers }),
    answer: shapes.fetchedShape,
    handle: ({ operations, body, signal }) => operations.fetch(body.url, body.headers, signal),
  }),
  route({
    method: 'GET',
    path: '/api/mirrors',
    summary: "The mirrors, and each client's configuration",
    query: shapes.mirrorsQuery,
    answer: shapes.mirrorsShape,
    handle({ operations: { engine }, query }) {
      const { settings } = engine.config;
      return describeMirrors(settings, engine.dialer.ownListeners.get('proxy') ?? settings.listen, query);
    },
  }),
  route({
    method: 'GET',
    path: '/api/transfers',
    summary: 'Downloads into the cache that are in progress',
    answer: shapes.transfersShape,
    handle: ({ operations }) => operations.transfers(),
  }),
  route({
    method: 'POST',
    path: '/api/transfers',
    summary: 'Pause, resume or cancel a download',
    body: z.strictObject({ id: z.string(), action: z.enum(['pause', 'resume', 'cancel']) }),
    answer: shapes.transfersShape,
    handle: ({ operations, body }) => operations.control(body.id, body.action),
  }),
  route({
    method: 'PUT',
    path: '/api/offline',
    summary: 'Go offline or online, until the next reload or restart',
    body: shapes.offlineShape,
    answer: shapes.offlineShape,
    handle: ({ operations, body }) => operations.setOffline(body.offline),
  }),
  route({
    method: 'GET',
    path: '/api/totals',
    summary: 'Traffic by host and by reason for missing',
    answer: shapes.totalsShape,
    handle: ({ operations }) => operations.reports.totals(),
  }),
  route({
    method: 'GET',
    path: '/api/history',
    summary: 'The counters every two seconds, for the last quarter of an hour',
    answer: shapes.historyShape,
    handle: ({ operations }) => ({ samples: operations.reports.samples }),
  }),
  route({
    method: 'GET',
    path: '/api/events',
    summary: "Live traffic as server-sent events, each with the access log's JSON",
    answer: 'text/event-stream',
    handle: ({ operations, response }) => operations.events.add(response),
  }),
  route({
    method: 'GET',
    path: '/api/openapi.json',
    summary: 'This description',
    answer: z.looseObject({ openapi: z.string() }),
    handle: () => describeApi(routes),
  }),
  route({
    method: 'GET',
    path: '/metrics',
    summary: 'Metrics for Prometheus',
    answer: 'text/plain',
    async handle({ operations: { reports, engine }, response }) {
      const { metricsText } = await import('./metrics.js');
      const { type, text } = await metricsText(
        await reports.overall(),
        await engine.cache.store.usage(),
        engine.config.settings,
      );
      response.writeHead(200, { 'Content-Type': type }).end(text);
    },
  }),
  ...pages,
];
