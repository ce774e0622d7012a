// The pkt-line format of gitprotocol-common(5). Text is Latin-1, because a ref's name is bytes.

export const FLUSH = 0;
export const DELIMITER = 1;

/** A packet's text without its line feed, or one of the two packets that have none. */
export type Line = string | typeof FLUSH | typeof DELIMITER;
export type Packet = Buffer | typeof FLUSH | typeof DELIMITER;

/** A message that is malformed, or whose meaning is not known. The text is shown by `explain`. */
export class NotUnderstood extends Error {}

/** Finds the packets in bytes that come in pieces. */
export class PacketReader {
  private pieces: Buffer[] = [];
  private size = 0;
  private needed = 4;

  get isBetweenPackets(): boolean {
    return this.size === 0;
  }

  *read(piece: Buffer): Generator<Packet> {
    this.pieces.push(piece);
    if ((this.size += piece.length) < this.needed) return;
    const bytes = this.pieces.length === 1 ? piece : Buffer.concat(this.pieces);
    let start = 0;
    for (;;) {
      const length = bytes.length - start < 4 ? 4 : lengthAt(bytes, start);
      this.needed = Math.max(length, 4);
      if (start + this.needed > bytes.length) break;
      yield length === FLUSH || length === DELIMITER ? length : bytes.subarray(start + 4, start + length);
      start += this.needed;
    }
    this.size = bytes.length - start;
    this.pieces = this.size === 0 ? [] : [bytes.subarray(start)];
  }
}

export function decodeLines(bytes: Buffer): Line[] {
  const reader = new PacketReader();
  const lines = [...reader.read(bytes)].map((packet) => (typeof packet === 'number' ? packet : textOf(packet)));
  if (!reader.isBetweenPackets) throw new NotUnderstood('It ends within a packet.');
  return lines;
}

export function encodeLines(lines: readonly Line[]): Buffer {
  const prefix = (length: number): string => length.toString(16).padStart(4, '0');
  const packets = lines.map((line) =>
    typeof line === 'number' ? prefix(line) : `${prefix(line.length + 5)}${line}\n`,
  );
  return Buffer.from(packets.join(''), 'latin1');
}

export function textOf(packet: Buffer): string {
  return packet.toString('latin1', 0, packet.at(-1) === 0x0a ? packet.length - 1 : packet.length);
}

/** The lines of a section, which has no flush or delimiter inside. */
export function texts(lines: readonly Line[]): string[] {
  if (lines.some((line) => typeof line === 'number')) throw new NotUnderstood('It has more sections than expected.');
  return lines as string[];
}

function lengthAt(bytes: Buffer, start: number): number {
  const text = bytes.toString('latin1', start, start + 4);
  if (!/^(?!000[23])[\da-f]{4}$/i.test(text)) throw new NotUnderstood('It is not made of packets.');
  return parseInt(text, 16);
}
