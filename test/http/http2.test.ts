import fc from 'fast-check';
import { FrameReader } from '../../http/http2/frame-reader';
import { HpackDecoder } from '../../http/http2/hpack';
import { END_HEADERS, END_STREAM, fieldBlock, FRAME, frame } from '../support/http2-origin';

test('the responses of RFC 7541 C.6, with Huffman coding and evictions, are decoded', () => {
  const decoder = new HpackDecoder();
  const decode = (hex) => decoder.decode(Buffer.from(hex, 'hex'));
  const rest = [
    'cache-control',
    'private',
    'date',
    'Mon, 21 Oct 2013 20:13:21 GMT',
    'location',
    'https://www.example.com',
  ];
  // The first three bytes set the table to the example's 256 bytes.
  const first =
    '3fe101488264025885aec3771a4b6196d07abe941054d444a8200595040b8166e082a62d1bff6e919d29ad171863c78f0b97c8e9ae82ae43d3';
  expect(decode(first)).toEqual([':status', '302', ...rest]);
  expect(decode('4883640effc1c0bf')).toEqual([':status', '307', ...rest]);
  expect(() => decode('c2')).toThrow('broken');
});

test('any bytes decode to pairs, or are called broken', () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 40 }), (bytes) => {
      let outcome;
      try {
        outcome = new HpackDecoder().decode(Buffer.from(bytes)).length % 2;
      } catch (error) {
        outcome = error.message;
      }
      expect([0, 'its compressed fields are broken']).toContain(outcome);
    }),
  );
});

test('any split of the frames gives the same result', () => {
  const block = fieldBlock([':status', '200', 'x-a', 'b']);
  const data = [frame(FRAME.DATA, 0, 1), frame(FRAME.DATA, 0x8, 1, Buffer.from('\x02some bytes\0\0'))];
  const settings = frame(FRAME.SETTINGS, 0, 0);
  const input = Buffer.concat([
    settings,
    frame(FRAME.HEADERS, 0, 1, block.subarray(0, 7)),
    frame(FRAME.CONTINUATION, END_HEADERS, 1, block.subarray(7)),
    ...data,
    frame(FRAME.HEADERS, END_HEADERS | END_STREAM, 1, fieldBlock(['x-sum', '1'])),
  ]);
  const bareHead = frame(FRAME.HEADERS, END_HEADERS, 1, Buffer.from([0x88]));
  fc.assert(
    fc.property(fc.array(fc.nat(input.length), { maxLength: 30, size: 'max' }), (cuts) => {
      const [told, passed] = [[], []];
      const stream = {
        onFields: (lines) => (stream.isAnswered = told.push(lines) > 0),
        onData: (length) => told.push(length),
      };
      const reader = new FrameReader(new Map([[1, stream]]), 1024, (bytes) => passed.push(bytes));
      [0, ...cuts].sort((a, b) => a - b).forEach((at, index, all) => reader.read(input.subarray(at, all[index + 1])));
      expect(told).toEqual([[':status', '200', 'x-a', 'b'], 0, 10, ['x-sum', '1']]);
      expect(Buffer.concat(passed)).toEqual(
        Buffer.concat([settings, bareHead, ...data, frame(FRAME.DATA, END_STREAM, 1)]),
      );
    }),
  );
});
