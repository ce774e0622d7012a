import { createHash, type Hash } from 'node:crypto';
import { idLength, type ObjectFormat } from './commands';
import { FLUSH, NotUnderstood, type Packet, PacketReader, textOf } from './packets';

const PACK_BAND = 1;
const ERROR_BAND = 3;

/** Follows the answer to a fetch, of either version, and tells whether it holds a whole pack. */
export class PackReader {
  /** A pack is to follow, though the origin may still be counting its objects. */
  isAnnounced = false;
  packSize = 0;
  /** The pack has come to its end, and has the checksum that it states. */
  isWhole = false;
  /** The answer says that history is cut short. */
  hasShallows = false;
  hasFailed = false;
  private readonly packets = new PacketReader();
  private readonly hash: Hash;
  private readonly checksumSize: number;
  /** The last bytes so far, which may be the checksum. */
  private tail: Buffer = Buffer.alloc(0);

  constructor(format: ObjectFormat) {
    this.hash = createHash(format);
    this.checksumSize = idLength(format) / 2;
  }

  /** Returns the pack's own bytes among these. */
  read(bytes: Buffer): Buffer[] {
    if (this.hasFailed) return [];
    try {
      return [...this.packets.read(bytes)].flatMap((packet) => this.take(packet) ?? []);
    } catch (error) {
      if (!(error instanceof NotUnderstood)) throw error;
      this.hasFailed = true;
      return [];
    }
  }

  private take(packet: Packet): Buffer | undefined {
    if (this.isWhole || this.hasFailed) return undefined;
    if (typeof packet === 'number') {
      if (!this.isAnnounced) return undefined;
      this.isWhole = packet === FLUSH && this.hash.digest().equals(this.tail);
      this.hasFailed = !this.isWhole;
    } else if (packet.length > 0 && packet[0]! <= ERROR_BAND) {
      this.isAnnounced = true;
      this.hasFailed = packet[0] === ERROR_BAND;
      if (packet[0] === PACK_BAND) return this.add(packet.subarray(1));
    } else {
      const line = textOf(packet);
      this.hasFailed = this.isAnnounced || line.startsWith('ERR ');
      this.hasShallows ||= line.startsWith('shallow ');
      this.isAnnounced ||= line === 'packfile';
    }
    return undefined;
  }

  private add(data: Buffer): Buffer {
    const isLong = data.length >= this.checksumSize;
    if (isLong) this.hash.update(this.tail);
    const unhashed = isLong ? data : Buffer.concat([this.tail, data]);
    this.hash.update(unhashed.subarray(0, -this.checksumSize));
    this.tail = unhashed.subarray(-this.checksumSize);
    this.packSize += data.length;
    return data;
  }
}
