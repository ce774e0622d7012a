import type { Origin } from '../../http/target';
import type { User } from './user';

export type Environment = NodeJS.ProcessEnv;

/** A proxy that the user had set. */
export interface OwnProxy {
  /** The variable or key, for messages. */
  readonly source: string;
  /** As it was written. Empty where the user turned the proxy off. */
  readonly url: string;
  /** Absent for both. */
  readonly scheme?: Origin['scheme'];
  /** A host pattern. Absent for all. */
  readonly host?: string;
}

/** What a tool is to be pointed at. */
export interface PrivateProxy {
  /** For a tool whose own proxy cannot be the parent, this is that proxy. */
  readonly url: string;
  /** The proxy's CA and all that the user trusted, in PEM form. */
  readonly roots: readonly string[];
  /** A file with those roots. */
  readonly bundle: string;
  /** Removed when the command ends. */
  readonly directory: string;
  /** Writes a file in that directory and returns its path. Only the user may read it, unless `mode` says more. */
  write(name: string, content: string | Buffer, mode?: number): string;
  /** For a program that only arguments can reach: puts a shell script in its place. `$program` is the real one. */
  wrap(name: string, script: string): void;
}

export interface Setup {
  /** Text with the certificates that the user had this tool trust. */
  readonly roots?: readonly string[];
  /** The one that the tool would obey comes first. */
  readonly proxies?: readonly OwnProxy[];
  /** Points the tool at the proxy, and returns the variables to set. */
  connect?(proxy: PrivateProxy): Environment | void;
  /** Shown if the command fails or goes round the proxy. */
  readonly advice?: string;
}

/** A family of programs that take their proxy and their roots from the same places. */
export interface Tool {
  /** The names of its programs. */
  readonly commands: RegExp;
  /** Requests whose failure it shrugs off, matched against `METHOD URL`. */
  readonly doesWithout?: readonly RegExp[];
  /** Variables that turn off its check for a newer version of itself, which would come and go in a lock file. */
  readonly withoutUpdateCheck?: Environment;
  /** Reads what the user had set. This runs before every command, so it must be quick. */
  inspect(user: User): Setup | Promise<Setup>;
}

/** One entry for each value that is set. */
export function ownProxies(
  source: string,
  urls: readonly (string | undefined)[],
  scheme?: Origin['scheme'],
): OwnProxy[] {
  return urls.flatMap((url) => (url ? [{ source, url, scheme }] : []));
}

export function allSetTo(value: string, names: readonly string[]): Environment {
  return Object.fromEntries(names.map((name) => [name, value]));
}

/** One word for a POSIX shell. */
export function shellWord(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}
