import { type Logger, pino } from 'pino';
import { printable } from '../proxy/activity/printable';
import { formatSize } from '../config/quantities';
import type { TrafficEvent } from '../proxy/activity/event';
import { logStream } from '../proxy/activity/log-stream';

/** Readable on a terminal, JSON otherwise. */
export async function createLogger(level: string, stream: 'stdout' | 'stderr'): Promise<Logger> {
  const { fd, isTTY } = process[stream];
  if (!isTTY) return pino({ level, base: undefined }, logStream(fd));
  const { build } = await import('pino-pretty');
  const messageFormat = ({ msg, level: _level, time: _time, ...details }: Record<string, unknown>): string => {
    if (msg === 'request') return trafficLine(details as unknown as TrafficEvent);
    const pairs = Object.entries(details).map(([name, value]) => `${name}=${JSON.stringify(value)}`);
    return printable([msg, ...pairs].join('  '));
  };
  return pino(
    { level, base: undefined },
    build({ destination: fd, sync: true, hideObject: true, translateTime: 'SYS:HH:MM:ss', messageFormat }),
  );
}

export function trafficLine({ result, status, method, url, bytes, ms, notStored, error }: TrafficEvent): string {
  const note = error ?? (notStored && `not stored: ${notStored}`);
  return printable(
    `${result.toUpperCase().padEnd(6)} ${status} ${method} ${url}  ${formatSize(bytes)}, ${ms} ms${note ? `  (${note})` : ''}`,
  );
}
