import { rows as apt } from './families/apt';
import { rows as cargo } from './families/cargo';
import { rows as composer } from './families/composer';
import { rows as containerMirrors } from './families/container-mirrors';
import { rows as containers } from './families/containers';
import { rows as dnf } from './families/dnf';
import { rows as downloaders } from './families/downloaders';
import { rows as git } from './families/git';
import { rows as go } from './families/go';
import { rows as javascript } from './families/javascript';
import { rows as jvm } from './families/jvm';
import { rows as pacman } from './families/pacman';
import { rows as python } from './families/python';
import { rows as ruby } from './families/ruby';

export interface Row {
  name: string;
  /** Each makes its packages in the workshop, and resolves to a handler for each of its host names. */
  services: ((workshop) => Promise<Record<string, unknown>>)[];
  /** What is in the home directory at the start. `$HOME` is expanded here and in `env`. */
  files?: Record<string, string | object>;
  env?: Record<string, string>;
  /** For a tool with roots of its own, among which the public service's would be. The control alone gets these. */
  controlEnv?: Record<string, string>;
  /** A folder of tools/node_modules that goes first on the PATH. */
  bin?: string;
  /** Shell scripts, run in ~/project. Only `script` runs under ngcache; `check` fails unless it got the right bytes. */
  setUp?: string;
  script: string;
  check: string;
  /**
   * ngcache's configuration, with `mirrors`. The script then runs beside `ngcache serve`, with no proxy and no CA of
   * ngcache's. It finds the mirrors at $MIRROR, and `ngcache` on its PATH.
   */
  serve?: object;
  /** The tool is set up to use proxy.example.test:80, which has to become ngcache's parent. */
  hasOwnProxy?: boolean;
  /** Marks a row that logs in: changes to it with which the script has to fail, and what it then prints. */
  strangers?: (Partial<Row> & { refusal: RegExp })[];
}

/** The slowest come first, since several run at once. */
export const ROWS: Row[] = [
  jvm,
  python,
  javascript,
  containers,
  containerMirrors,
  ruby,
  composer,
  dnf,
  go,
  cargo,
  apt,
  pacman,
  git,
  downloaders,
].flat();
