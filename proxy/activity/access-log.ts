import type { Decision } from '../../policy/decision';
import { printable } from './printable';
import { messageOf } from '../../http/problem';
import type { Engine } from '../engine';
import type { Exchange } from '../exchange';
import { ConfigError } from '../../config/validate';
import { eventOf, shownUrl } from './event';
import { type LogStream, openLogFile, streamOf, writeLog } from './log-stream';

/** In milliseconds. */
const FLUSH_AFTER = 5;

/** What has to be escaped in JSON, and a query that may have something to hide. */
const NEEDS_CARE = /[^\x21\x23-\x3c\x3e-\x5b\x5d-\x7e]/;

const SQUID_CODES: Record<Decision['result'], string> = {
  hit: 'TCP_HIT',
  stale: 'TCP_STALE_HIT',
  revalidated: 'TCP_REFRESH_UNMODIFIED',
  miss: 'TCP_MISS',
  pass: 'TCP_MISS',
  local: 'NONE',
  error: 'TCP_MISS',
  tunnel: 'TCP_TUNNEL',
};

/** A line per exchange. */
export class AccessLog {
  private file: LogStream | undefined;
  private lines = '';
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly engine: Engine) {
    this.open(engine.config.settings.log.file);
    engine.observers.add((exchange) => this.add(exchange));
  }

  /** Opens the file anew, so that one that was rotated away is let go. */
  open(path: string | null): void {
    let file: LogStream | undefined;
    try {
      if (path !== null) file = openLogFile(path);
    } catch (error) {
      throw new ConfigError(`log.file: ${messageOf(error)}`);
    }
    this.close();
    this.file = file;
  }

  close(): void {
    this.flush();
    this.file?.end();
    this.file = undefined;
  }

  private add(exchange: Exchange): void {
    const { config, log, clock } = this.engine;
    const { access, format } = config.settings.log;
    if (!access || (!this.file && log.levelVal > log.levels.values.info!)) return;
    // Each write costs a trip to another thread, so under load lines are gathered for a moment.
    if (this.lines === '') this.timer = setTimeout(() => this.flush(), FLUSH_AFTER);
    this.lines += format === 'squid' ? squidLine(exchange, clock()) : jsonLine(exchange, clock());
  }

  private flush(): void {
    clearTimeout(this.timer);
    const { log, config } = this.engine;
    if (this.lines === '') return;
    if (!this.file && config.settings.log.format === 'squid') writeLog(process.stdout, this.lines);
    else (this.file ?? streamOf(log)).write(this.lines);
    this.lines = '';
  }
}

/** Pieces that the last line had too. Each piece of a line costs more than its length. */
const last = { now: 0, client: '', start: '', status: 0, bytes: 0, ms: 0, end: '' };

/** pino's own format. A plain hit is spelled out, because serialising an object would add half to its cost. */
function jsonLine(exchange: Exchange, now: number): string {
  const { request, decision, bytes, incoming } = exchange;
  const url =
    request && decision.reason === 'fresh' && !exchange.isCut && !exchange.failure ? request.target.url : undefined;
  if (url === undefined || request!.method !== 'GET' || request!.client.user !== undefined || NEEDS_CARE.test(url)) {
    return `{"level":30,"time":${now},${printable(JSON.stringify(eventOf(exchange, now)).slice(1, -1))},"msg":"request"}\n`;
  }
  const { address: client } = incoming.peer;
  const { status } = exchange.response!;
  const ms = Math.max(0, now - exchange.startedAt);
  if (now !== last.now || client !== last.client) {
    Object.assign(last, {
      now,
      client,
      start: flat(`{"level":30,"time":${now},"client":"${client}","method":"GET","url":"`),
    });
  }
  if (status !== last.status || bytes !== last.bytes || ms !== last.ms) {
    const end = `","status":${status},"bytes":${bytes},"ms":${ms},"result":"hit","reason":"fresh","msg":"request"}\n`;
    Object.assign(last, { status, bytes, ms, end: flat(end) });
  }
  return last.start + url + last.end;
}

/** V8 keeps a concatenation as a tree of its pieces until it is searched. */
function flat(text: string): string {
  text.includes('\0');
  return text;
}

/** Squid's native format: time, elapsed, client, code/status, bytes, method, URL, user, hierarchy/peer, type. */
function squidLine(exchange: Exchange, now: number): string {
  const { incoming, decision, response, bytes } = exchange;
  const word = (text: string | undefined): string =>
    text?.replace(/[^\x21-\x7e]/gu, (character) =>
      Buffer.from(character).toString('hex').toUpperCase().replace(/../g, '%$&'),
    ) || '-';
  const code = decision.reason === 'refused' ? 'TCP_DENIED' : SQUID_CODES[decision.result];
  const address = decision.originStatus === undefined ? undefined : response?.provenance.address;
  return `${[
    (now / 1000).toFixed(3),
    String(Math.max(0, now - exchange.startedAt)).padStart(6),
    incoming.peer.address,
    `${code}${exchange.isCut ? '_ABORTED' : ''}/${String(response?.status ?? 0).padStart(3, '0')}`,
    bytes,
    word(incoming.method),
    word(shownUrl(exchange)),
    word(exchange.client?.user),
    address === undefined ? 'HIER_NONE/-' : address === '' ? 'DEFAULT_PARENT/-' : `HIER_DIRECT/${address}`,
    word(response?.mediaType),
  ].join(' ')}\n`;
}
