import { randomUUID } from 'node:crypto';
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf } from '../../http/problem';

const FORMAT_VERSION = 1;

/** The directory holds a store that this version must not touch. */
export class UnknownFormat extends Error {}

export interface StoreDirectory {
  readonly database: string;
  readonly bodies: string;
}

/** Creates the directory, or checks the format of the store in it before anything there is opened. */
export async function prepareDirectory(root: string): Promise<StoreDirectory> {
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
  const bodies = join(root, 'bodies');
  await mkdir(bodies, { recursive: true, mode: 0o700 });
  return { database: join(root, 'index.sqlite'), bodies };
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
