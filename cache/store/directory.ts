import { randomUUID } from 'node:crypto';
import { access, constants, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { makeDirectory } from '../../config/make-directory';
import { codeOf } from '../../http/problem';

const FORMAT_VERSION = 1;

/** The directory holds a store that this version must not touch. */
export class UnknownFormat extends Error {}

export const databasePath = (root: string): string => join(root, 'index.sqlite');
export const markersPath = (root: string): string => join(root, 'open');
export const reservePath = (root: string): string => join(root, 'reserve');
export const bodiesPath = (root: string): string => join(root, 'bodies');

/** Whether the directory has a database, and this process may not write to one of the two. */
export async function isReadOnly(root: string): Promise<boolean> {
  const refusal = (path: string): Promise<string | undefined> =>
    access(path, constants.W_OK).then(() => undefined, codeOf);
  const refusals = await Promise.all([refusal(root), refusal(databasePath(root))]);
  return !refusals.includes('ENOENT') && refusals.some((code) => ['EROFS', 'EACCES', 'EPERM'].includes(code ?? ''));
}

/** Creates the directory, or checks the format of the store in it before anything there is opened. */
export async function prepareDirectory(root: string, mayWrite: boolean): Promise<void> {
  makeDirectory(root);
  const format = await readFormat(join(root, 'format'), mayWrite);
  if (format !== String(FORMAT_VERSION)) {
    const origin = /^\d+$/.test(format)
      ? `has format ${format}, from a newer ngcache`
      : 'has an unreadable "format" file';
    throw new UnknownFormat(
      `The cache in ${root} ${origin}; this version reads format ${FORMAT_VERSION}. ` +
        'It was left untouched. Upgrade ngcache or choose another cache.dir.',
    );
  }
  if (mayWrite) makeDirectory(bodiesPath(root));
}

async function readFormat(path: string, mayWrite: boolean): Promise<string> {
  try {
    return (await readFile(path, 'utf8')).trim();
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' || !mayWrite) throw error;
  }
  // Another process may be starting too, and must never see the file half written.
  const draft = `${path}.${randomUUID()}`;
  await writeFile(draft, `${FORMAT_VERSION}\n`, { flush: true });
  await rename(draft, path);
  return String(FORMAT_VERSION);
}
