import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Child } from '../harness/child';
import { freePort, isListening, LOOPBACK } from '../harness/ports';
import type { Scope } from '../harness/scope';
import type { RunningProxy } from '../proxies/contract';
import { keptDirectory, npmInstall } from './inputs';
import { NPM_REGISTRY } from './npm';

/** Recent versions need Node 22. */
export const VERDACCIO_VERSION = '6.8.0';

/** Returns its program. It is no dependency of the project, because its 300 packages would slow every install. */
export function installVerdaccio(): string {
  const spec = `verdaccio@${VERDACCIO_VERSION}`;
  const directory = keptDirectory('verdaccio', spec, (draft) => npmInstall(draft, [spec]));
  return join(directory, 'node_modules/verdaccio/bin/verdaccio');
}

/** With empty storage, no web interface and no log of requests. `roots` is a PEM file. */
export async function startVerdaccio(scope: Scope, roots: string): Promise<RunningProxy> {
  const directory = scope.directory('verdaccio');
  const port = await freePort();
  const file = join(directory, 'config.yaml');
  const config = {
    storage: join(directory, 'storage'),
    listen: `${LOOPBACK}:${port}`,
    web: { enable: false },
    uplinks: { npmjs: { url: `${NPM_REGISTRY}/` } },
    packages: { '**': { access: '$all', proxy: 'npmjs' } },
    log: { type: 'stdout', format: 'json', level: 'warn' },
  };
  writeFileSync(file, JSON.stringify(config));
  const variables = ['env', `NODE_EXTRA_CA_CERTS=${roots}`, 'NODE_ENV=production'];
  const command = [...variables, process.execPath, installVerdaccio(), '--config', file];
  const child = new Child(scope, { command, directory });
  await child.until(() => isListening(port));
  return { port, child };
}
