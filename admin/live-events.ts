import type { ServerResponse } from 'node:http';
import { printable } from '../proxy/activity/printable';
import type { Processes } from './processes';

const POLL_EVERY = 100;
/** A listener that is this far behind, in bytes, misses events until it has caught up. */
const LARGEST_BACKLOG = 1024 * 1024;

/** Sends each finished exchange to whoever listens, as server-sent events. */
export class LiveEvents {
  private readonly listeners = new Set<ServerResponse>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly processes: Processes) {}

  async add(response: ServerResponse): Promise<void> {
    await this.poll();
    if (response.destroyed) return;
    this.listeners.add(response);
    this.timer ??= setInterval(() => void this.poll(), POLL_EVERY);
    response.writeHead(200, { 'Content-Type': 'text/event-stream' }).write(': listening\n\n');
    response.on('close', () => {
      this.listeners.delete(response);
      if (this.listeners.size > 0) return;
      clearInterval(this.timer);
      this.timer = undefined;
    });
  }

  private async poll(): Promise<void> {
    const events = (await this.processes.ask((each) => each.takeEvents())).flat();
    const text = events.map((event) => `data: ${printable(JSON.stringify(event))}\n\n`).join('');
    for (const listener of this.listeners) if (text && listener.writableLength < LARGEST_BACKLOG) listener.write(text);
  }
}
