import { redactUrl } from '../../policy/sharing/redaction';
import type { Decision } from '../../policy/decision';
import type { Exchange } from '../exchange';

/** A finished exchange, as the log and the admin API show it. It holds no credentials. */
export interface TrafficEvent {
  readonly client: string;
  readonly user?: string;
  readonly method: string;
  readonly url: string;
  /** 0 if the client left before there was an answer. */
  readonly status: number;
  readonly bytes: number;
  readonly ms: number;
  readonly result: Decision['result'];
  readonly reason: Decision['reason'];
  readonly notStored?: Decision['notStored'];
  readonly collapsed?: boolean;
  readonly cut?: boolean;
  readonly error?: string;
}

export function eventOf(exchange: Exchange, now: number): TrafficEvent {
  const { incoming, decision } = exchange;
  return {
    client: incoming.peer.address,
    user: exchange.client?.user,
    method: incoming.method,
    url: shownUrl(exchange),
    status: exchange.response?.status ?? 0,
    bytes: exchange.bytes,
    ms: Math.max(0, now - exchange.startedAt),
    result: decision.result,
    reason: decision.reason,
    notStored: decision.notStored,
    collapsed: decision.collapsed || undefined,
    cut: exchange.isCut || undefined,
    error: failureOf(exchange),
  };
}

export function failureOf({ failure }: Exchange): string | undefined {
  return failure && `${failure.type}: ${withoutSecrets(failure.message.slice(0, 1000))}`;
}

export function shownUrl({ request, mirrored, incoming }: Exchange): string {
  const target = (request ?? mirrored)?.target;
  return target ? redactUrl(target.url) : withoutSecrets(incoming.target.slice(0, 2000));
}

/** For text that may quote a URL which was never checked. */
function withoutSecrets(text: string): string {
  return text.replace(/\S+/g, (word) => redactUrl(word.replace(/(^|\/\/|")[^/"]*@/, '$1[hidden]@')));
}
