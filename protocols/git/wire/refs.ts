import { idLength, type ListRefs, type ObjectFormat, type Version, withoutFormat } from './commands';
import { decodeLines, encodeLines, FLUSH, type Line, NotUnderstood, texts } from './packets';

// The answers to info/refs and to ls-refs.

export interface Ref {
  readonly name: string;
  /** Absent for a HEAD whose branch has no commit yet. */
  readonly id?: string;
  /** What an annotated tag points to in the end. */
  readonly peeled?: string;
  /** What a symbolic ref names. */
  readonly target?: string;
}

export interface Advertisement {
  readonly format: ObjectFormat;
  readonly capabilities: readonly string[];
  /** Version 2 lists them only when asked. */
  readonly refs?: readonly Ref[];
  /** The origin's own history is cut short. */
  readonly isShallow?: boolean;
}

const SERVICE: Line[] = ['# service=git-upload-pack', FLUSH];
const ID = '[\\da-f]{40}|[\\da-f]{64}';
const ADVERTISED = new RegExp(`^(${ID}) ([^ ]+?)(\\^\\{\\})?$`);
const LISTED = new RegExp(`^(?:(${ID})|unborn) ([^ ]+)(?: symref-target:([^ ]+))?(?: peeled:(${ID}))?$`);
/** With these, a pack depends on more than object IDs, or is framed in another way. Clients do without them. */
const UNCACHEABLE = new Set(['ref-in-want', 'packfile-uris', 'sideband-all']);
const OWN_CAPABILITIES =
  'multi_ack thin-pack side-band side-band-64k ofs-delta shallow deepen-since deepen-relative no-progress include-tag ' +
  'multi_ack_detailed allow-tip-sha1-in-want allow-reachable-sha1-in-want no-done filter';

export function parseAdvertisement(body: Buffer): Advertisement {
  const all = decodeLines(body);
  const lines = untilFlush(all[0] === SERVICE[0] ? all.slice(all.indexOf(FLUSH) + 1) : all);
  if (lines[0] === 'version 2') return { format: withoutFormat(lines).format, capabilities: lines.slice(1) };
  const [first, ...rest] = lines[0] === 'version 1' ? lines.slice(1) : lines;
  const [firstRef, words = ''] = first?.split('\0') ?? [];
  const capabilities = words.split(' ');
  const listed = rest.filter((line) => !line.startsWith('shallow '));
  const refs = new Map<string, Ref>();
  for (const line of firstRef === undefined ? [] : [firstRef, ...listed]) {
    const [, id, name, isPeeled] = ADVERTISED.exec(line) ?? [];
    if (name === undefined) throw new NotUnderstood('The answer is not a list of refs.');
    if (!isPeeled) refs.set(name, { name, id });
    else if (refs.has(name)) refs.set(name, { ...refs.get(name)!, peeled: id });
  }
  for (const capability of capabilities) {
    const [, name = '', target] = /^symref=([^:]+):(.+)$/s.exec(capability) ?? [];
    if (refs.has(name)) refs.set(name, { ...refs.get(name)!, target });
  }
  const { format } = withoutFormat(capabilities);
  return { format, capabilities, refs: [...refs.values()], isShallow: listed.length < rest.length };
}

export function parseListing(body: Buffer): Ref[] {
  return untilFlush(decodeLines(body)).map((line) => {
    const [, id, name, target, peeled] = LISTED.exec(line) ?? [];
    if (name === undefined) throw new NotUnderstood('The answer is not a list of refs.');
    return { name, id, peeled, target };
  });
}

/** An advertisement of version 2, without the features that would keep every fetch from the cache. */
export function withoutUncacheable(body: Buffer): Buffer {
  const lines = decodeLines(body);
  const index = lines.findIndex((line) => typeof line === 'string' && line.startsWith('fetch='));
  const features = index < 0 ? [] : (lines[index] as string).slice('fetch='.length).split(' ');
  const kept = features.filter((feature) => !UNCACHEABLE.has(feature));
  if (kept.length === features.length) return body;
  return encodeLines(lines.with(index, kept.length > 0 ? `fetch=${kept.join(' ')}` : 'fetch'));
}

/** What the proxy advertises in place of an origin. */
export function encodeAdvertisement(version: Version, format: ObjectFormat, refs: readonly Ref[]): Buffer {
  const named = `object-format=${format}`;
  if (version === 2)
    return encodeLines([...SERVICE, 'version 2', 'ls-refs=unborn', 'fetch=shallow filter', named, FLUSH]);
  const born = refs.filter(({ id }) => id);
  const [first = `${'0'.repeat(idLength(format))} capabilities^{}`, ...rest] = born.flatMap(({ name, id, peeled }) =>
    peeled ? [`${id} ${name}`, `${peeled} ${name}^{}`] : [`${id} ${name}`],
  );
  const head = born.find(({ name }) => name === 'HEAD')?.target;
  // Not last: libgit2 reads the format up to the next space, even beyond the end of the line.
  const capabilities = [...(head ? [`symref=HEAD:${head}`] : []), named, OWN_CAPABILITIES].join(' ');
  return encodeLines([...SERVICE, `${first}\0${capabilities}`, ...rest, FLUSH]);
}

export function encodeListing({ flags }: ListRefs, refs: readonly Ref[]): Buffer {
  const [peels, showsTargets] = [flags.includes('peel'), flags.includes('symrefs')];
  const lines = refs
    .filter(({ id }) => id ?? (showsTargets && flags.includes('unborn')))
    .map(({ name, id = 'unborn', peeled, target }) =>
      [id, name, showsTargets && target && `symref-target:${target}`, peels && peeled && `peeled:${peeled}`]
        .filter(Boolean)
        .join(' '),
    );
  return encodeLines([...lines, FLUSH]);
}

export function hasPrefix(name: string, prefixes: readonly string[]): boolean {
  return prefixes.length === 0 || prefixes.some((prefix) => name.startsWith(prefix));
}

export function tipsOf(refs: readonly Ref[]): Set<string> {
  return new Set(refs.flatMap(({ id, peeled }) => [id ?? [], peeled ?? []].flat()));
}

function untilFlush(lines: readonly Line[]): string[] {
  if (lines.at(-1) !== FLUSH) throw new NotUnderstood('The answer does not end with a flush.');
  return texts(lines.slice(0, -1));
}
