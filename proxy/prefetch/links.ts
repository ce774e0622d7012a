import { Writable } from 'node:stream';
import { StringDecoder } from 'node:string_decoder';
import type * as Html from 'htmlparser2';

export type AssetKind = 'style' | 'script' | 'image' | 'other';

export type OnLink = (url: URL, kind: AssetKind) => void;

/** A browser with scripts loads nothing that is inside these. */
const INERT = new Set(['noscript', 'template', 'picture']);

/** RFC 8288: the `rel=preload` targets of a Link field. */
export function findPreloads(field: string, pageUrl: string, onLink: OnLink): void {
  for (const [, reference, parameters] of field.matchAll(/<([^<>]*)>([^<]*)/g)) {
    const [rel, as] = ['rel', 'as'].map((name) =>
      new RegExp(`;\\s*${name}\\s*=\\s*("[^"]*"|[^\\s;,]*)`, 'i').exec(parameters!)?.[1]?.replaceAll('"', ''),
    );
    const kind = rel?.toLowerCase().includes('preload') ? linkKind(rel, as) : undefined;
    if (kind && URL.canParse(reference!, pageUrl)) onLink(new URL(reference!, pageUrl), kind);
  }
}

/** Takes HTML, and reports what a browser would load for it. It fails once it has been given `limit` bytes. */
export function assetFinder(pageUrl: string, limit: number, onLink: OnLink): Writable {
  const decoder = new StringDecoder();
  let base: string | undefined;
  let inert = 0;
  let room = limit;
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- Loaded at first use, for a quick start.
  const { Parser } = require('htmlparser2') as typeof Html;
  const parser = new Parser({
    onopentag(name, attributes) {
      if (INERT.has(name)) inert++;
      const [reference, kind] = inert > 0 ? [] : assetIn(name, attributes);
      const { href } = attributes;
      if (name === 'base' && href !== undefined && URL.canParse(href, pageUrl)) base ??= new URL(href, pageUrl).href;
      if (reference && kind && URL.canParse(reference, base ?? pageUrl))
        onLink(new URL(reference, base ?? pageUrl), kind);
    },
    onclosetag: (name) => void (INERT.has(name) && inert--),
  });
  return new Writable({
    write(bytes: Buffer, _, done) {
      parser.write(decoder.write(bytes.subarray(0, room)));
      room -= bytes.length;
      done(room > 0 ? null : new Error('scanned enough'));
    },
  });
}

function assetIn(name: string, attributes: Record<string, string>): [reference?: string, kind?: AssetKind] {
  const { src, href, rel, as, srcset, loading, nomodule } = attributes;
  if (name === 'script' && nomodule === undefined) return [src, 'script'];
  // Which of a srcset is loaded depends on the screen, and a lazy image may never be.
  if (name === 'img' && srcset === undefined && loading?.toLowerCase() !== 'lazy') return [src, 'image'];
  return name === 'link' ? [href, linkKind(rel, as)] : [];
}

function linkKind(rel: string = '', as: string = ''): AssetKind | undefined {
  const relations = rel.toLowerCase().split(/\s+/);
  if (relations.includes('stylesheet')) return 'style';
  if (relations.includes('modulepreload')) return 'script';
  return relations.includes('preload')
    ? ((['style', 'script', 'image'] as const).find((kind) => kind === as.toLowerCase()) ?? 'other')
    : undefined;
}
