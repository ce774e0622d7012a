import { dispatch } from '../proxy/dispatch';
import { messageOf } from '../http/problem';
import { RequestHead } from '../policy/caching/request';
import { isRedirect } from '../policy/caching/response';
import { resolveTarget, typedTarget } from '../http/target';
import { savedTrace, type Trace } from '../proxy/activity/traces';
import type { Engine } from '../proxy/engine';
import { isProtocolKey } from '../cache/protocol-key';
import { OUTLOOKS } from '../protocols';
import type { Outlook } from '../protocols/outlook';
import { Entries } from './entries';
import { explain, explainOutlook, fieldsSelecting } from './explain';
import { HttpError, parseFieldLines } from './http';
import { LiveEvents } from './live-events';
import { mirroredAt } from './mirrors';
import type { TransferAction } from './process';
import type { Processes } from './processes';
import { Reports } from './reports';
import type { Explanation, Fetched, TransferView } from './shapes';

/** What the admin routes do. The command line uses it directly when no proxy is running. */
export class Operations {
  readonly entries: Entries;
  readonly reports: Reports;
  readonly events: LiveEvents;

  constructor(
    readonly engine: Engine,
    private readonly processes: Processes,
  ) {
    this.entries = new Entries(engine, processes);
    this.reports = new Reports(engine, processes);
    this.events = new LiveEvents(processes);
  }

  /** `headers` are the request fields to explain it for, one per line. */
  async explain(url: string, headers: string | undefined): Promise<Explanation> {
    const { config, clock } = this.engine;
    const entry = await this.entries.find(url);
    const fields = headers ? parseFieldLines(headers) : fieldsSelecting(entry);
    const mirrored = mirroredAt(this.engine, url, fields);
    const head = new RequestHead(mirrored?.fields ?? fields, clock());
    const request = this.engine.ownRequest(mirrored?.target ?? typedTarget(url), head);
    const { store } = this.engine.cache;
    const traceOf = (key: string, storedAt: number): Promise<Trace | undefined> => this.traceOf(key, storedAt);
    let outlook: Outlook | undefined;
    for (const outlookOf of entry && !isProtocolKey(entry.key) ? [] : OUTLOOKS)
      outlook ??= await outlookOf(request, { store, settings: config.settings, traceOf });
    const storedAt = Math.max(0, ...(entry?.variants.map(({ record }) => record.receivedAt) ?? []));
    const trace = await traceOf(request.key, storedAt);
    const facts = { request, entry, trace, config, now: clock(), mirror: mirrored?.mirror.name };
    return outlook ? explainOutlook(outlook, facts) : explain(facts);
  }

  private async traceOf(key: string, storedAt: number): Promise<Trace | undefined> {
    const live = await this.processes.ask((each) => each.trace(key));
    const saved = await savedTrace(this.engine.config.cache.dir, key);
    // A saved trace tells of a response that was not stored, so one that was stored since outdates it.
    const traces = [...live, saved && saved.time > storedAt ? saved : undefined].flatMap((one) => one ?? []);
    return traces.sort((a, b) => b.time - a.time)[0];
  }

  /** Fetches a URL through the cache and throws its body away. */
  async fetch(url: string, headers: string | undefined, signal?: AbortSignal): Promise<Fetched> {
    const own = mirroredAt(this.engine, url)?.own;
    const target = own ?? typedTarget(url);
    const given = parseFieldLines(headers ?? '');
    const asked = own
      ? { url: own.path, fields: given.with('Host', own.origin.authority) }
      : { url: target.url, fields: given };
    let bytes = 0;
    try {
      const { head, decision, body } = await dispatch(this.engine, { method: 'GET', ...asked, signal });
      for await (const chunk of body) bytes += (chunk as Buffer).length;
      const location = isRedirect(head.status)
        ? resolveTarget(head.fields.get('location') ?? '', target)?.url
        : undefined;
      const { result, notStored = null } = this.engine.traces.get(this.entries.route(url).key)?.decision ?? decision;
      await this.engine.cache.settle().catch(() => {});
      return { status: head.status, bytes, result, notStored, location: location ?? null, error: null };
    } catch (error) {
      return { status: 0, bytes, result: 'error', notStored: null, location: null, error: messageOf(error) };
    }
  }

  async transfers(): Promise<{ transfers: TransferView[] }> {
    return { transfers: (await this.processes.ask((each) => each.transfers())).flat() };
  }

  async control(id: string, action: TransferAction): Promise<{ transfers: TransferView[] }> {
    const found = await this.processes.ask((each) => each.control(id, action));
    if (!found.includes(true)) throw new HttpError(404, 'There is no such transfer; it may have finished.');
    return this.transfers();
  }

  async setOffline(offline: boolean): Promise<{ offline: boolean }> {
    await this.processes.ask((each) => each.setOffline(offline));
    return { offline };
  }
}
