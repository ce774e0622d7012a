import { accessSync, constants, existsSync, lstatSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, delimiter, dirname, join, resolve } from 'node:path';

const STICKY_AND_OPEN = 0o1002;

/** The command, and the variables and files that it would have found. What cannot be read counts as empty. */
export class User {
  readonly home: string;
  readonly configHome: string;
  /** The command without its directory and extension. */
  readonly program: string;
  private readonly texts = new Map<string, string>();
  private readonly programs = new Map<string, string | undefined>();
  /** By name in lower case. */
  private readonly values = new Map<string, string[]>();

  constructor(
    readonly environment: NodeJS.ProcessEnv,
    readonly command: readonly string[],
    readonly directory: string = process.cwd(),
    readonly platform: NodeJS.Platform = process.platform,
  ) {
    this.home = environment.HOME || homeDirectory();
    this.configHome = environment.XDG_CONFIG_HOME || join(this.home, '.config');
    this.program = basename(command[0] ?? '').replace(/\.(?:exe|cmd|bat)$/i, '');
    for (const [name, value] of Object.entries(environment))
      if (value) this.values.set(name.toLowerCase(), [...this.variables(name), value]);
  }

  /** The values of these variables, in either case. */
  variables(...names: string[]): string[] {
    return names.flatMap((name) => this.values.get(name.toLowerCase()) ?? []);
  }

  path(path: string, base: string = this.directory): string {
    return /^~[/\\]/.test(path) ? join(this.home, path.slice(2)) : resolve(base, path);
  }

  bytes(path: string | undefined): Buffer {
    try {
      // Reading a pipe would block, or take the command's input.
      if (path && statSync(this.path(path), { throwIfNoEntry: false })?.isFile()) return readFileSync(this.path(path));
    } catch {
      // The tool will say so, if it matters.
    }
    return Buffer.alloc(0);
  }

  text(path: string | undefined): string {
    if (path && !this.texts.has(path)) this.texts.set(path, this.bytes(path).toString());
    return path ? this.texts.get(path)! : '';
  }

  /** The paths of what a directory holds. */
  list(directory: string): string[] {
    try {
      const path = this.path(directory);
      return existsSync(path) ? readdirSync(path).map((name) => join(path, name)) : [];
    } catch {
      return [];
    }
  }

  /** The text of each file, and of each file in each directory. */
  read(paths: readonly (string | undefined)[]): string[] {
    return paths.flatMap((path) => (path ? this.text(path) || this.list(path).map((file) => this.text(file)) : []));
  }

  /** `name` in the working directory and in each above it, nearest first. */
  upwards(name: string): string[] {
    const paths = [];
    for (let at = this.directory; ; at = dirname(at)) {
      if (!mayBePlanted(at, name)) paths.push(join(at, name));
      if (at === dirname(at)) return paths;
    }
  }

  /** Where a program is on the PATH. */
  which(name: string): string | undefined {
    const file = this.platform === 'win32' ? `${name}.exe` : name;
    const [path = ''] = this.variables('PATH');
    const find = (): string | undefined =>
      path
        .split(delimiter)
        .map((directory) => resolve(this.directory, directory, file))
        .find(isProgram);
    if (!this.programs.has(name)) this.programs.set(name, find());
    return this.programs.get(name);
  }
}

export function isProgram(path: string): boolean {
  try {
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return false;
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Anyone can put a file in a directory like /tmp, and so would choose the proxy and the roots of whoever works below. */
function mayBePlanted(directory: string, name: string): boolean {
  const self = process.getuid?.();
  try {
    if (self === undefined || (statSync(directory).mode & STICKY_AND_OPEN) !== STICKY_AND_OPEN) return false;
    return ![0, self].includes(lstatSync(join(directory, name.split('/')[0]!)).uid);
  } catch {
    return true;
  }
}

/** A container may run as a user who has none. */
function homeDirectory(): string {
  try {
    return homedir();
  } catch {
    return '/';
  }
}
