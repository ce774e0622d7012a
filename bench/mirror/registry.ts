import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Child } from '../harness/child';
import { freePort, isListening, LOOPBACK } from '../harness/ports';
import { requireProgram } from '../harness/programs';
import type { Scope } from '../harness/scope';
import { sum } from '../harness/statistics';

export interface Registry {
  readonly url: string;
  readonly child: Child;
}

const program = (): string => requireProgram('docker-registry', 'docker-registry');

export function registryVersion(): string {
  return execFileSync(program(), ['--version'], { encoding: 'utf8' }).trim().split(' ').at(-1)!;
}

/** docker-registry on files. With `origin` it is in its pull-through mode, and like ngcache logs no requests. */
export async function startRegistry(scope: Scope, origin?: Registry, core?: number): Promise<Registry> {
  const directory = scope.directory('registry');
  const port = await freePort();
  const config = {
    version: '0.1',
    log: { level: 'error', accesslog: { disabled: origin !== undefined } },
    storage: { filesystem: { rootdirectory: join(directory, 'storage') }, cache: { blobdescriptor: 'inmemory' } },
    http: { addr: `${LOOPBACK}:${port}` },
    proxy: origin && { remoteurl: origin.url },
  };
  const file = join(directory, 'config.yml');
  writeFileSync(file, JSON.stringify(config));
  const child = new Child(scope, { command: [program(), 'serve', file], directory, core });
  await child.until(() => isListening(port));
  return { url: `http://${LOOPBACK}:${port}`, child };
}

/** The bytes of all the bodies that it has sent, by its own access log. */
export function bytesSent({ child }: Registry): number {
  const lines = readFileSync(child.logFile, 'latin1').matchAll(/"GET \S+ HTTP\/1\.1" \d+ (\d+) /g);
  return sum([...lines].map(([, bytes]) => Number(bytes)));
}
