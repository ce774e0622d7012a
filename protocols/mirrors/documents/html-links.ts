import { Transform } from 'node:stream';
import type * as Html from 'htmlparser2';
import { escapeByte } from '../../../http/target';
import { parseLink } from '../links';

/** In bytes. A tag or a comment is held back until it ends. */
const LONGEST_TAG = 1024 * 1024;

/** Replaces the `href` of every anchor and of `<base>`, as the page streams by, and leaves all other bytes alone. */
export function htmlLinks(pageUrl: string, rewrite: (link: URL) => string): Transform {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- Loaded at first use, for a quick start.
  const { Parser } = require('htmlparser2') as typeof Html;
  let base: string | undefined;
  let tag = '';
  let output = '';
  /** The input from the offset `heldFrom` on. */
  let held = '';
  let heldFrom = 0;
  const take = (end: number): string => {
    const taken = held.slice(0, Math.max(0, end - heldFrom));
    held = held.slice(taken.length);
    heldFrom += taken.length;
    return taken;
  };
  const pass = (): void => void (output += take(parser.endIndex + 1));
  const parser: Html.Parser = new Parser({
    onopentagname: (name) => (tag = name),
    onattribute(name, value) {
      if (name !== 'href' || (tag !== 'a' && tag !== 'base')) return;
      const link = parseLink(value.replace(/[\x80-\xff]/g, escapeByte), base ?? pageUrl);
      if (!link) return;
      if (tag === 'base') base ??= link.href;
      output += `${take(parser.startIndex)}href="${rewrite(link).replaceAll('&', '&amp;').replaceAll('"', '&quot;')}"`;
      take(parser.endIndex);
    },
    onopentag: pass,
    ontext: pass,
  });
  return new Transform({
    transform(bytes: Buffer, _, done) {
      // Latin-1 keeps every byte, whatever the page's encoding.
      const input = bytes.toString('latin1');
      held += input;
      parser.write(input);
      const ready = Buffer.from(output, 'latin1');
      output = '';
      done(held.length > LONGEST_TAG ? new Error('a tag does not end') : null, ready);
    },
    flush: (done) => done(null, Buffer.from(held, 'latin1')),
  });
}
