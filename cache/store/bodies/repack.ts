import { changing, type Edit } from '../../entry';
import type { Listed, Position, Query } from '../catalog';
import type { Body } from './body';
import { BodyFile } from './body-file';

const ENTRIES_PER_PAGE = 200;

interface Store {
  list(query: Query): Promise<{ listed: Listed[]; next?: Position }>;
  createBody(key: string): Body;
  releaseBody(key: string, body: Body, wasStored: boolean): void;
  edit(key: string, edit: Edit): void;
}

interface Parts {
  readonly directory: string;
  readonly signal: AbortSignal;
  partialIds(): Promise<string[]>;
  openIds(): Promise<readonly string[]>;
  /** The size of the largest body that can be copied now. */
  room(): Promise<number>;
}

/**
 * Rids the directory of the sparse files that version 0.1.0 writes for partial bodies. Each is copied to a new body,
 * which takes its place in one transaction: a crash leaves only an orphan, and whoever has the old one open reads on.
 */
export async function repackSparseBodies(store: Store, parts: Parts): Promise<void> {
  const sparse = new Set<string>();
  for (const id of await parts.partialIds()) {
    if (parts.signal.aborted) return;
    const file = await look(parts, id);
    if (file?.isSparse && file.listed.size <= (await parts.room())) sparse.add(id);
  }
  let after: Position | undefined;
  while (sparse.size > 0 && !parts.signal.aborted) {
    const { listed, next } = await store.list({ sort: 'url', limit: ENTRIES_PER_PAGE, after });
    for (const { key, variants } of listed.map(({ entry }) => entry))
      for (const { record } of variants)
        if (sparse.delete(record.body.id)) await repack(store, parts, key, record.body.id);
    if (!(after = next)) return;
  }
}

async function repack(store: Store, parts: Parts, key: string, id: string): Promise<void> {
  // What is being added to it would be lost. The next sweep comes back to it.
  if ((await parts.openIds()).includes(id)) return;
  const old = await BodyFile.open(parts.directory, id, 'read').catch(() => undefined);
  if (!old) return;
  const body = store.createBody(key);
  const { size } = old.listed;
  let isCopied = false;
  try {
    if (!(await copy(old, body, parts.signal))) return;
    // Version 0.1.0 may have added to the one, or deleted the other as an orphan.
    const [before, after] = [await look(parts, id), await look(parts, body.id)];
    isCopied = before?.listed.size === size && after?.listed.size === size;
    if (!isCopied) return;
    const replace = changing(id, (variant) =>
      variant.isComplete ? variant : variant.withBody({ ...variant.record.body, id: body.id, size }, undefined),
    );
    store.edit(key, replace);
  } finally {
    store.releaseBody(key, body, isCopied);
    await old.close();
  }
}

async function copy(from: BodyFile, to: Body, signal: AbortSignal): Promise<boolean> {
  for (const range of from.listed.ranges) {
    for (let offset = range.start; offset < range.end;) {
      const segment = from.segmentAt(offset)!;
      const bytes = Buffer.allocUnsafeSlow(segment.end - segment.start);
      if (signal.aborted || to.isFrozen || !(await segment.file.read(segment, bytes))) return false;
      to.write(bytes, segment.start);
      await to.flush();
      offset = segment.end;
    }
  }
  return true;
}

/** The body's files as they are now, closed again. */
async function look({ directory }: Parts, id: string): Promise<BodyFile | undefined> {
  const file = await BodyFile.open(directory, id, 'read').catch(() => undefined);
  await file?.close();
  return file;
}
