/** For text that is kept: V8 makes a part of a string point into the whole, and so keeps all of that alive. */
export function copyOf(text: string): string {
  return Buffer.from(text, 'utf16le').toString('utf16le');
}
