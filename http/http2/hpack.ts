import { decodeHuffman } from './huffman';

type Entry = readonly [name: string, value: string];

/** RFC 7541 Appendix A */
const STATIC = `:authority|:method=GET|:method=POST|:path=/|:path=/index.html|:scheme=http|:scheme=https|:status=200
:status=204|:status=206|:status=304|:status=400|:status=404|:status=500|accept-charset|accept-encoding=gzip, deflate
accept-language|accept-ranges|accept|access-control-allow-origin|age|allow|authorization|cache-control
content-disposition|content-encoding|content-language|content-length|content-location|content-range|content-type
cookie|date|etag|expect|expires|from|host|if-match|if-modified-since|if-none-match|if-range|if-unmodified-since
last-modified|link|location|max-forwards|proxy-authenticate|proxy-authorization|range|referer|refresh|retry-after
server|set-cookie|strict-transport-security|transfer-encoding|user-agent|vary|via|www-authenticate`
  .split(/[|\n]/)
  .map((entry): Entry => [entry.split('=')[0]!, entry.split('=')[1] ?? '']);
/** The default of SETTINGS_HEADER_TABLE_SIZE, which is never changed. */
const TABLE_SIZE = 4096;

/** RFC 7541. It must be given every field block of a connection, in order. */
export class HpackDecoder {
  /** The newest comes first. */
  private readonly table: Entry[] = [];
  private size = 0;
  private capacity = TABLE_SIZE;
  private block: Buffer = Buffer.alloc(0);
  private offset = 0;

  /** Names and values in turn, as Latin-1 and unchecked. Throws if the block is broken. */
  decode(block: Buffer): string[] {
    const lines: string[] = [];
    this.block = block;
    this.offset = 0;
    while (this.offset < block.length) {
      const kind = block[this.offset]!;
      if (kind & 0x80) lines.push(...this.entry(this.integer(7)));
      else if (kind & 0x40) lines.push(...this.remember(this.literal(6)));
      else if (kind & 0x20) this.resize(this.integer(5));
      else lines.push(...this.literal(4));
    }
    return lines;
  }

  private entry(index: number): Entry {
    return STATIC[index - 1] ?? this.table[index - 1 - STATIC.length] ?? broken();
  }

  private literal(prefixBits: number): Entry {
    const index = this.integer(prefixBits);
    return [index === 0 ? this.text() : this.entry(index)[0], this.text()];
  }

  private remember(entry: Entry): Entry {
    this.table.unshift(entry);
    this.size += sizeOf(entry);
    this.resize(this.capacity);
    return entry;
  }

  private resize(capacity: number): void {
    this.capacity = capacity <= TABLE_SIZE ? capacity : broken();
    while (this.size > capacity) this.size -= sizeOf(this.table.pop()!);
  }

  private integer(prefixBits: number): number {
    const full = (1 << prefixBits) - 1;
    let value = (this.block[this.offset++] ?? broken()) & full;
    if (value < full) return value;
    for (let shift = 0; shift < 28; shift += 7) {
      const byte = this.block[this.offset++] ?? broken();
      value += (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    return broken();
  }

  private text(): string {
    const isHuffman = (this.block[this.offset] ?? 0) >= 0x80;
    const length = this.integer(7);
    const bytes = this.block.subarray(this.offset, (this.offset += length));
    if (bytes.length < length) broken();
    return isHuffman ? (decodeHuffman(bytes) ?? broken()) : bytes.toString('latin1');
  }
}

function sizeOf([name, value]: Entry): number {
  return name.length + value.length + 32;
}

function broken(): never {
  throw new Error('its compressed fields are broken');
}
