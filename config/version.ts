import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** One level up from the source, two from the compiled file. */
export const packageRoot: string = join(__dirname, existsSync(join(__dirname, '..', 'package.json')) ? '..' : '../..');

export const version: string = (
  JSON.parse(readFileSync(join(packageRoot, 'package.json'), 'utf8')) as { version: string }
).version;
