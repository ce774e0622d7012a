import { pathToFileURL } from 'node:url';

/** Stays out of the bundle, because a script that V8 has cached cannot use `import()`. */
export function importFile(path: string): Promise<unknown> {
  return import(pathToFileURL(path).href);
}
