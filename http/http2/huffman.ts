/** RFC 7541 Appendix B: the length of each byte's code. The code is canonical, so the lengths define it. */
const LENGTHS = [
  13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28, 28, 28,
  28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12, 10,
  13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6, 5, 6,
  5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23,
  22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22, 21, 20, 22, 22,
  23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23, 26, 26,
  20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27,
  27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27,
  27, 27, 27, 26,
];
const LONGEST = 30;
/** The bytes in the order of their codes. */
const BYTES = LENGTHS.map((_, byte) => byte).sort((a, b) => LENGTHS[a]! - LENGTHS[b]!);
const COUNTS = Array.from({ length: LONGEST + 1 }, (_, bits) => LENGTHS.filter((length) => length === bits).length);

/** RFC 7541 §5.2. Returns Latin-1 text, or undefined if the bytes are not validly coded. */
export function decodeHuffman(coded: Buffer): string | undefined {
  const text = Buffer.allocUnsafe(2 * coded.length);
  let size = 0;
  // The bits read of the current code, the first code of that length, and that code's place in BYTES.
  let [code, bits, first, place] = [0, 0, 0, 0];
  for (const byte of coded) {
    for (let shift = 7; shift >= 0; shift--) {
      code = (code << 1) | ((byte >> shift) & 1);
      const count = COUNTS[++bits]!;
      if (code - first < count) {
        text[size++] = BYTES[place + code - first]!;
        code = bits = first = place = 0;
      } else if (bits === LONGEST) {
        return undefined;
      } else {
        place += count;
        first = (first + count) << 1;
      }
    }
  }
  return bits < 8 && code === (1 << bits) - 1 ? text.toString('latin1', 0, size) : undefined;
}
