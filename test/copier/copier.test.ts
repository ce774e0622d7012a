import fc from 'fast-check';
import { setImmediate as turn } from 'node:timers/promises';
import { createGunzip, gzipSync } from 'node:zlib';
import { Conversion } from '../../copier/conversion';
import { Copier } from '../../copier/copier';
import { Fields } from '../../http/fields';
import { ResponseHead } from '../../policy/caching/response';
import { afterTest } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { content, MiB } from '../support/origin';

const HEAD = new ResponseHead(200, 'OK', Fields.of({ 'Content-Length': '10', 'Cache-Control': 'max-age=5' }), 0);

function recorder(onChunk = () => {}) {
  const sink = {
    told: [],
    chunks: [],
    start: (control) => (sink.control = control),
    head: (head) => (sink.told.push('head'), (sink.received = head)),
    chunk: (bytes, offset) => (sink.chunks.push({ bytes, offset }), onChunk(sink)),
    done: () => sink.told.push('done'),
    problem: (error) => sink.told.push(`problem: ${error.message}`),
    body: () => Buffer.concat(sink.chunks.map(({ bytes }) => bytes)),
    pieces: () => sink.chunks.map(({ bytes, offset }) => `${offset}:${bytes}`),
  };
  return sink;
}

function copy(sinks, backlog) {
  const source = { abort: jest.fn(), pause: jest.fn(), resume: jest.fn(), supply: jest.fn() };
  const copier = new Copier(source, backlog);
  for (const sink of sinks) copier.attach(sink, HEAD);
  return { source, copier };
}

test('a sink is told the head, chunks of the size it wants with their offsets, and one ending', () => {
  const [whole, sliced] = [recorder(), recorder()];
  const { copier } = copy([whole, sliced]);
  sliced.control.setChunkSize(2);
  copier.chunk(Buffer.from('hello'), 0);
  copier.done(5);
  copier.problem(new Error('late'));
  expect([whole.pieces(), sliced.pieces()]).toEqual([['0:hello'], ['0:he', '2:ll', '4:o']]);
  expect([whole.told, whole.received.control.maxAge]).toEqual([['head', 'done'], 5]);
  expect(() => sliced.control.setChunkSize(0)).toThrow(RangeError);
});

test('a sink that throws or leaves does not disturb the others, and the last to leave stops the source', () => {
  const failing = recorder(() => {
    throw new Error('full');
  });
  const [leaving, staying] = [recorder(), recorder()];
  const { copier, source } = copy([failing, leaving, staying]);
  copier.chunk(Buffer.from('a'), 0);
  leaving.control.abort();
  copier.chunk(Buffer.from('b'), 1);
  expect([failing.told, leaving.told, String(staying.body())]).toEqual([['head', 'problem: full'], ['head'], 'ab']);
  expect(source.abort).not.toHaveBeenCalled();
  staying.control.abort();
  expect(source.abort).toHaveBeenCalledTimes(1);
});

test('without a backlog the source waits for a paused sink once that is far behind', () => {
  const slow = recorder();
  const { copier, source } = copy([slow, recorder()]);
  slow.control.pause();
  for (let index = 0; index < 5; index++) {
    expect(source.pause).not.toHaveBeenCalled();
    copier.chunk(Buffer.alloc(MiB), index * MiB);
  }
  expect([source.pause.mock.calls.length, slow.chunks.length]).toEqual([1, 0]);
  slow.control.resume();
  expect([source.resume.mock.calls.length, slow.chunks.length]).toEqual([1, 5]);
});

test('a range that a sink wants again is asked of the source, and other sinks do not get it twice', () => {
  const [again, other] = [recorder(), recorder()];
  const { copier, source } = copy([again, other]);
  copier.chunk(Buffer.from('hello'), 0);
  again.control.resend({ start: 1, end: 3 });
  expect(source.supply).toHaveBeenLastCalledWith({ start: 1, end: 3 }, again);
  copier.chunk(Buffer.from('ello'), 1);
  expect([again.pieces(), again.told, other.pieces()]).toEqual([['0:hello', '1:el'], ['head', 'done'], ['0:hello']]);
});

test('a source that lost its place learns from the sinks where to go on', () => {
  const [forgetful, other] = [Object.assign(recorder(), { nextOffset: () => 2 }), recorder()];
  const { copier } = copy([forgetful, other]);
  copier.chunk(Buffer.from('hello'), 0);
  expect(copier.resynchronise()).toBe(2);
  copier.chunk(Buffer.from('llo!'), 2);
  expect([forgetful.pieces(), other.pieces()]).toEqual([
    ['0:hello', '2:llo!'],
    ['0:hello', '5:!'],
  ]);
});

test('a conversion changes the bytes and the head for its sink alone, and fails that sink alone', async () => {
  const packed = gzipSync('plain text');
  const [converted, direct, broken] = [recorder(), recorder(), recorder()];
  const { copier } = copy([new Conversion(converted, createGunzip()), direct]);
  copier.attach(new Conversion(broken, createGunzip()), HEAD, { start: 1, end: Infinity });
  copier.chunk(packed, 0);
  copier.done(packed.length);
  await eventually(() =>
    expect([converted.told, broken.told]).toEqual([
      ['head', 'done'],
      ['head', 'problem: incorrect header check'],
    ]),
  );
  expect([String(converted.body()), converted.received.contentLength]).toEqual(['plain text', undefined]);
  expect([direct.body(), direct.received.contentLength]).toEqual([packed, 10]);
});

test('with a backlog, sinks that join and pause at random get their range and never hold the source up', async () => {
  const body = content(500);
  const position = fc.nat(body.length);
  const reader = fc.record({
    joinAt: position,
    from: position,
    to: position,
    chunkSize: fc.integer({ min: 1, max: 90 }),
    pauses: fc.boolean(),
  });
  const property = fc.asyncProperty(
    fc.array(reader, { minLength: 1 }),
    fc.integer({ min: 5, max: 100 }),
    async (readers, step) => {
      let held = 0;
      const read = async (offset) => body.subarray(offset, Math.min(held, offset + 40));
      const { copier, source } = copy([], { nextMissing: (offset) => Math.max(offset, held), read });
      const sinks = readers.map(({ pauses }) =>
        recorder(({ control }) => pauses && (control.pause(), queueMicrotask(() => control.resume()))),
      );
      const rangeOf = ({ from, to }) => ({ start: Math.min(from, to), end: Math.max(from, to) });
      for (let offset = 0; offset <= body.length; offset += step) {
        readers.forEach((one, index) => {
          if (one.joinAt < offset || one.joinAt >= offset + step) return;
          copier.attach(sinks[index], HEAD, rangeOf(one));
          sinks[index].control.setChunkSize(one.chunkSize);
        });
        held = Math.min(body.length, offset + step);
        copier.chunk(body.subarray(offset, held), offset);
        await Promise.resolve();
      }
      await turn();
      readers.forEach((one, index) => {
        const { start, end } = rangeOf(one);
        expect([sinks[index].told, sinks[index].body()]).toEqual([['head', 'done'], body.subarray(start, end)]);
      });
      expect(source.pause).not.toHaveBeenCalled();
    },
  );
  await fc.assert(property);
});

test.each([
  ['both are too far behind', 0],
  ['only the one that resumes is too far behind', MiB],
])('of two sinks that pause beyond the patience, the one that resumes gets the rest: %s', (_, start) => {
  jest.useFakeTimers();
  afterTest(() => jest.useRealTimers());
  const source = { abort: jest.fn(), pause: jest.fn(), resume: jest.fn(), supply: jest.fn() };
  const copier = new Copier(source, undefined, 100);
  const [resuming, stalled] = [recorder(), recorder()];
  copier.attach(resuming, HEAD);
  copier.attach(stalled, HEAD, { start, end: Infinity });
  for (const { control } of [resuming, stalled]) control.pause();
  let sent = 0;
  const flow = () => {
    while (sent < 10 && source.pause.mock.calls.length === source.resume.mock.calls.length)
      copier.chunk(Buffer.alloc(MiB), MiB * sent++);
    if (sent === 10) copier.done(10 * MiB);
  };
  flow();
  jest.advanceTimersByTime(1000);
  resuming.control.resume();
  flow();
  jest.advanceTimersByTime(99);
  expect(stalled.told).toEqual(['head']);
  jest.advanceTimersByTime(1);
  flow();
  expect([resuming.told, resuming.body().length]).toEqual([['head', 'done'], 10 * MiB]);
  expect(stalled.told[1]).toMatch('held up others');
});
