export interface Resource {
  fields: Record<string, string>;
  body: Buffer;
  /** A tarball or a wheel, as opposed to metadata. */
  isPackage?: boolean;
}

/** One install by one real tool, and all that its registry has to serve for it. */
export interface Workload {
  title: string;
  command: readonly string[];
  /** The project's files, by name. */
  files: Record<string, string>;
  /** The directory that the command fills. */
  tree: string;
  /** By URL. */
  resources: Map<string, Resource>;
  /** ngcache's ready-made mirror of the registry. */
  mirror: 'npm' | 'pypi';
  /** The variables that send the tool to a mirror at this URL. */
  pointAt(url: string): NodeJS.ProcessEnv;
}
