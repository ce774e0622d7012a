import { randomUUID } from 'node:crypto';
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf } from '../../http/problem';

const FORMAT_VERSION = 1;

/** The directory holds a store that this version must not touch. */
export class UnknownFormat extends Error {}

export const databasePath = (root: string): string => join(root, 'index.sqlite');
export const markersPath = (root: string): string => join(root, 'open');
export const bodiesPath = (root: string): string => join(root, 'bodies');

/** Creates the directory, or checks the format of the store in it before anything there is opened. */
export async function prepareDirectory(root: string): Promise<void> {
  await mkdir(root, { recursive: true, mode: 0o700 });
  const format = await readFormat(join(root, 'format'));
  if (format !== String(FORMAT_VERSION)) {
    const origin = /^\d+$/.test(format)
      ? `has format ${format}, from a newer ngcache`
      : 'has an unreadable "format" file';
    throw new UnknownFormat(
      `The cache in ${root} ${origin}; this version reads format ${FORMAT_VERSION}. ` +
        'It was left untouched. Upgrade ngcache or choose another cache.dir.',
    );
  }
  await mkdir(bodiesPath(root), { recursive: true, mode: 0o700 });
}

async function readFormat(path: string): Promise<string> {
  try {
    return (await readFile(path, 'utf8')).trim();
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
  }
  // Another process may be starting too, and must never see the file half written.
  const draft = `${path}.${randomUUID()}`;
  await writeFile(draft, `${FORMAT_VERSION}\n`, { flush: true });
  await rename(draft, path);
  return String(FORMAT_VERSION);
}
