import { sep } from 'node:path';
import { packageRoot } from '../../config/version';

/** Whether ngcache is a dependency of the project at `directory`. A command such as `npm ci` then removes its files. */
export function isDependencyAt(directory: string): boolean {
  const end = packageRoot.indexOf(`${sep}node_modules${sep}`);
  if (end < 0) return false;
  const [project, here] = [packageRoot.slice(0, end + 1), directory.endsWith(sep) ? directory : directory + sep];
  return here.startsWith(project) || project.startsWith(here);
}
