import type { Mirror } from '../../../proxy/mirrors/contract';

/** A piece of a client's configuration. */
export interface Snippet {
  /** The names of the mirrors that it is for. */
  readonly mirrors: string[];
  /** Where it goes. */
  readonly place: string;
  readonly text: string;
}

/** How one tool is pointed at mirrors. */
export interface MirrorClient {
  /** For `ngcache mirrors --client`. */
  readonly id: string;
  readonly title: string;
  /** `base` is where the tool reaches the proxy. */
  snippets(mirrors: readonly Mirror[], base: URL): Snippet[];
}

/** For a tool that takes one mirror at a time. `lines` is given the mirror's URL, without a slash at the end. */
export function perMirror(
  suits: (mirror: Mirror) => boolean,
  place: string | ((mirror: Mirror) => string),
  lines: (url: string, base: URL, mirror: Mirror) => (string | false)[],
): MirrorClient['snippets'] {
  return (mirrors, base) =>
    mirrors.filter(suits).map((mirror) => ({
      mirrors: [mirror.name],
      place: typeof place === 'string' ? place : place(mirror),
      text: textOf(lines(`${base.origin}/${mirror.name}`, base, mirror)),
    }));
}

export function textOf(lines: readonly (string | false)[]): string {
  return lines.filter((line) => line !== false).join('\n');
}

export function ofKind(kind: Mirror['kind']): (mirror: Mirror) => boolean {
  return (mirror) => mirror.kind === kind;
}

export function withPreset(preset: Mirror['preset']): (mirror: Mirror) => boolean {
  return (mirror) => mirror.kind === 'files' && mirror.preset === preset;
}

/** Many tools have to be told that plain HTTP is meant. */
export function isPlain(base: URL): boolean {
  return base.protocol === 'http:';
}
