import alpine from './alpine.json';
import apt from './apt.json';
import arch from './arch.json';
import cargo from './cargo.json';
import composer from './composer.json';
import conda from './conda.json';
import deno from './deno.json';
import git from './git.json';
import github from './github.json';
import go from './go.json';
import huggingface from './huggingface.json';
import maven from './maven.json';
import node from './node.json';
import npm from './npm.json';
import nuget from './nuget.json';
import oci from './oci.json';
import pypi from './pypi.json';
import rpm from './rpm.json';
import rubygems from './rubygems.json';

/**
 * Rules as a user would write them. docs/presets.md gives the reasons. The order counts: a package named "token" has to
 * be known before `oci` sees it, and GitHub's files before they are taken for those of a distribution.
 */
export const PRESETS = {
  apt,
  npm,
  pypi,
  maven,
  go,
  cargo,
  rubygems,
  deno,
  oci,
  git,
  github,
  huggingface,
  composer,
  nuget,
  conda,
  rpm,
  alpine,
  arch,
  node,
};

export type PresetName = keyof typeof PRESETS;

export const PRESET_NAMES = Object.keys(PRESETS) as PresetName[];
