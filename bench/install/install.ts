import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { lstatSync, mkdirSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Link } from '../harness/link';
import { withScope } from '../harness/scope';
import type { Workload } from './contract';
import type { Registry } from './registry';

const TIME_LIMIT = 300_000;

export interface Stage {
  workload: Workload;
  registry: Registry;
  link: Link;
}

/** What a way to the registry changes about the command. */
export interface Launch {
  prefix?: readonly string[];
  variables?: NodeJS.ProcessEnv;
}

export interface Install {
  seconds: number;
  /** All that crossed the link from the origin, TLS and heads included. */
  originBytes: number;
  originRequests: number;
  /** How many different packages the origin sent. */
  packages: number;
  /** A digest of every name, mode and byte that was installed. */
  tree: string;
}

/** One install in a new project with a new home, so the tool has no cache and none of the user's settings. */
export function install({ workload, registry, link }: Stage, { prefix = [], variables }: Launch): Promise<Install> {
  return withScope(async (scope) => {
    const home = scope.directory('home');
    const project = join(home, 'project');
    mkdirSync(project);
    for (const [name, text] of Object.entries(workload.files)) writeFileSync(join(project, name), text);
    const unconfigured = { npm_config_globalconfig: join(home, 'npmrc'), PIP_CONFIG_FILE: '/dev/null' };
    const env = { PATH: process.env.PATH, HOME: home, ...unconfigured, ...variables };
    const [program, ...args] = [...prefix, ...workload.command];

    Object.assign(registry, { requests: 0, packagesSent: [] });
    const [began, bytesBefore] = [performance.now(), link.bytesReceived()];
    const running = promisify(execFile)(program!, args, { cwd: project, env, timeout: TIME_LIMIT });
    scope.defer(() => running.child.kill());
    await running;
    return {
      seconds: (performance.now() - began) / 1000,
      originBytes: link.bytesReceived() - bytesBefore,
      originRequests: registry.requests,
      packages: new Set(registry.packagesSent).size,
      tree: digestOf(join(project, workload.tree)),
    };
  });
}

function digestOf(directory: string): string {
  const hash = createHash('sha256');
  for (const name of readdirSync(directory, { recursive: true, encoding: 'utf8' }).sort()) {
    const path = join(directory, name);
    const entry = lstatSync(path);
    hash.update(`\0${name}\0${entry.mode}\0`);
    if (entry.isSymbolicLink()) hash.update(readlinkSync(path));
    else if (entry.isFile()) hash.update(readFileSync(path));
  }
  return hash.digest('hex');
}
