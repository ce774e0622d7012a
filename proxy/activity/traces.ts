import { readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { copyOf } from '../../collections/copy-of';
import type { Fields } from '../../http/fields';
import { fingerprint, isCredential } from '../../policy/sharing/credentials';
import type { Decision } from '../../policy/decision';
import type { Exchange } from '../exchange';
import { failureOf } from './event';

const MOST_TRACES = 20_000;
const LONGEST_KEY = 2048;
const LONGEST_VALUE = 500;
/** The response fields that an explanation may quote. */
const QUOTED = new Set(['cache-control', 'expires', 'vary', 'content-type', 'content-length', 'content-range']);
const MOST_QUOTED = 10;
const FILE = 'recent.json';
const LARGEST_FILE = 1024 * 1024;

/** What happened to the last request for a URL. */
export interface Trace {
  time: number;
  method: string;
  status: number;
  decision: Decision;
  failure: string | undefined;
  /** Set for a response that was not stored; a stored one can be read from the store. */
  unstored: { fields: readonly string[]; isPersonal: boolean } | undefined;
  /** What the request had in the field that no variant matched. */
  varyValue: string | null | undefined;
}

interface LiveTrace extends Omit<Trace, 'unstored'> {
  /** Set for as long as it can be found. */
  key: string | undefined;
  /** The fields of a response that was not stored, as one string: each on its own would keep the whole head alive. */
  quoted: string | undefined;
  isPersonal: boolean;
}

/** The last decision for each recent URL. Those that the store cannot tell of outlive the process, in a file. */
export class Traces {
  private readonly recent = new Map<string, LiveTrace>();
  private readonly ring: LiveTrace[] = [];
  private begun = 0;

  note(exchange: Exchange): void {
    const { request, response, decision } = exchange;
    if (!request || request.key.length > LONGEST_KEY) return;
    // Changed in place, so that a hit leaves no garbage that has to be promoted.
    const known = exchange.variant?.trace as LiveTrace | undefined;
    const trace = known?.key === undefined ? (this.recent.get(request.key) ?? this.begin(request.key)) : known;
    if (exchange.variant) exchange.variant.trace = trace;
    trace.time = exchange.startedAt;
    if (trace.method !== request.method) trace.method = request.method;
    trace.status = response?.status ?? 0;
    // An equal decision is not stored again, or each hit would leave one for the collector to copy.
    if (decision.result !== 'hit' || trace.decision?.result !== 'hit' || trace.decision.ttl !== decision.ttl)
      trace.decision = decision;
    trace.failure = failureOf(exchange);
    const value = decision.varyField && (request.head.varyValue(decision.varyField) ?? null);
    trace.varyValue = value && copyOf(value.slice(0, LONGEST_VALUE));
    const unstored = decision.notStored && response?.fields;
    trace.quoted = unstored && quote(unstored);
    if (unstored) trace.isPersonal = request.head.fields.names.some(isCredential) || unstored.has('set-cookie');
  }

  get(key: string): Trace | undefined {
    const trace = this.recent.get(key);
    return trace && traceOf(trace);
  }

  /** Best effort. URLs can hold secrets, so the file has only their fingerprints. */
  async save(directory: string, maxSize: number): Promise<void> {
    const own = [...this.recent].filter(
      ([, { decision }]) => decision.result === 'pass' || decision.result === 'error',
    );
    if (own.length === 0) return;
    const all = new Map([
      ...(await readSaved(directory)),
      ...own.map(([key, trace]) => [fingerprint(key), traceOf(trace)] as const),
    ]);
    let room = Math.min(LARGEST_FILE, maxSize / 100);
    const newest = [...all]
      .sort(([, a], [, b]) => b.time - a.time)
      .filter((pair) => (room -= JSON.stringify(pair).length + 1) > 0);
    const draft = join(directory, `${FILE}.${process.pid}`);
    await writeFile(draft, JSON.stringify(newest))
      .then(() => rename(draft, join(directory, FILE)))
      .catch(() => {});
  }

  private begin(key: string): LiveTrace {
    const place = this.begun++ % MOST_TRACES;
    const oldest = this.ring[place];
    if (oldest) {
      this.recent.delete(oldest.key!);
      oldest.key = undefined;
    }
    const trace = {
      key,
      time: 0,
      method: '',
      status: 0,
      decision: undefined!,
      failure: undefined,
      quoted: undefined,
      isPersonal: false,
      varyValue: undefined,
    };
    this.recent.set(key, (this.ring[place] = trace));
    return trace;
  }
}

function quote({ names, lines }: Fields): string {
  const quoted: string[] = [];
  for (let index = 0; index < names.length && quoted.length < 2 * MOST_QUOTED; index++) {
    const value = lines[2 * index + 1]!;
    if (QUOTED.has(names[index]!) && value.length <= LONGEST_VALUE) quoted.push(lines[2 * index]!, value);
  }
  return quoted.join('\n');
}

function traceOf({ time, method, status, decision, failure, varyValue, quoted, isPersonal }: LiveTrace): Trace {
  const unstored = quoted === undefined ? undefined : { fields: quoted ? quoted.split('\n') : [], isPersonal };
  return { time, method, status, decision, failure, unstored, varyValue };
}

export async function savedTrace(directory: string, key: string): Promise<Trace | undefined> {
  return (await readSaved(directory)).get(fingerprint(key));
}

async function readSaved(directory: string): Promise<Map<string, Trace>> {
  try {
    return new Map(JSON.parse(await readFile(join(directory, FILE), 'utf8')) as [string, Trace][]);
  } catch {
    return new Map();
  }
}
