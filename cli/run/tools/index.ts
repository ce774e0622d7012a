import type { Tool } from '../tool';
import { apk } from './apk';
import { apt } from './apt';
import { bazel } from './bazel';
import { bun } from './bun';
import { cargo } from './cargo';
import { common } from './common';
import { composer } from './composer';
import { containers } from './containers';
import { curl } from './curl';
import { dnf } from './dnf';
import { git } from './git';
import { go } from './go';
import { jvm } from './jvm';
import { node } from './node';
import { npm } from './npm';
import { pacman } from './pacman';
import { python } from './python';
import { ruby } from './ruby';
import { wget } from './wget';
import { yarn } from './yarn';

export const TOOLS: readonly Tool[] = [
  common,
  yarn,
  npm,
  bun,
  node,
  python,
  cargo,
  go,
  jvm,
  bazel,
  ruby,
  composer,
  git,
  curl,
  wget,
  containers,
  apt,
  dnf,
  pacman,
  apk,
];
