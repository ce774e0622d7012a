import { FIELD_NAME, Fields, trimSpace } from '../fields';
import { ParseFailure } from '../parse-failure';
import { cleanValue } from '../repair';

const CLEAN_LINE = /[!#$%&'*+\-.^_`|~0-9A-Za-z]+:[\t\x20-\x7e\x80-\xff]*\r\n/y;
const FRAMING = /content-length|transfer-encoding/i;
const MISSPELLED = 'a line that frames it had to be repaired';

/** The fields of a section that needs no repair; otherwise undefined. A section includes its empty line. */
export function cleanFields(section: string): Fields | undefined {
  const lines: string[] = [];
  const names: string[] = [];
  const last = section.length - 2;
  for (let start = 0; start < last; start = CLEAN_LINE.lastIndex) {
    CLEAN_LINE.lastIndex = start;
    if (!CLEAN_LINE.test(section)) return undefined;
    const colon = section.indexOf(':', start);
    const name = section.slice(start, colon);
    const from = section.charCodeAt(colon + 1) === 0x20 ? colon + 2 : colon + 1;
    names.push(name.toLowerCase());
    lines.push(name, trimSpace(section.slice(from, CLEAN_LINE.lastIndex - 2)));
  }
  return section.charCodeAt(last) === 0x0d ? new Fields(lines, names) : undefined;
}

/** RFC 9112 §5. Whatever two readers could divide into different fields is refused. */
export function requestFields(section: string, lineEnd: string): Fields | ParseFailure {
  const clean = lineEnd === '\r\n' ? cleanFields(section) : undefined;
  if (clean) return clean;
  const lines: string[] = [];
  const texts = section.split(lineEnd);
  if (texts.some((text) => /[\r\n]/.test(text))) return new ParseFailure('it has a stray CR or LF');
  for (const text of texts.slice(0, -2)) {
    const colon = text.indexOf(':');
    const name = text.slice(0, colon);
    const value = trimSpace(text.slice(colon + 1));
    if (/^[ \t]/.test(text)) return new ParseFailure('a field is folded over two lines');
    if (colon < 0) return new ParseFailure('a field has no colon');
    if (!FIELD_NAME.test(name)) return new ParseFailure('a field name is empty, or has a space or other invalid byte');
    if (value.includes('\0') || (FRAMING.test(name) && value !== cleanValue(value)))
      return new ParseFailure('a field value has a control byte');
    lines.push(name, cleanValue(value));
  }
  return new Fields(lines);
}

/** As browsers read them: folded lines are joined, names are trimmed, and lines that are no field are dropped. */
export function responseFields(section: string): { fields: Fields; doubt: string | undefined } {
  const lines: string[] = [];
  let doubt: string | undefined;
  let canContinue = false;
  let isFraming = false;
  for (const line of section.split('\n').slice(0, -2)) {
    const text = line.endsWith('\r') ? line.slice(0, -1) : line;
    const colon = text.indexOf(':');
    const name = trimSpace(text.slice(0, Math.max(colon, 0)));
    // Chromium ends a line at a CR, and programs in C end it at a NUL.
    if (/[\r\0]/.test(text)) doubt = 'its head has a stray CR or NUL';
    let isPlain = false;
    if (canContinue && /^[ \t]/.test(text)) {
      const more = cleanValue(trimSpace(text));
      if (more) lines.push(lines.at(-1) ? `${lines.pop()} ${more}` : lines.pop() + more);
      if (isFraming) doubt = MISSPELLED;
    } else if ((canContinue = FIELD_NAME.test(name))) {
      const value = trimSpace(text.slice(colon + 1));
      lines.push(name, cleanValue(value));
      isFraming = FRAMING.test(name);
      isPlain = name.length === colon && (value === lines.at(-1) || !isFraming);
    }
    if (!isPlain && FRAMING.test(colon < 0 ? text : name)) doubt = MISSPELLED;
  }
  return { fields: new Fields(lines), doubt };
}
