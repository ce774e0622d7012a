import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { LOOPBACK } from './ports';
import { requireProgram } from './programs';
import type { Scope } from './scope';

/** In PEM. */
interface Identity {
  cert: string;
  key: string;
}

export interface ServerIdentity extends Identity {
  ca: string;
}

export function makeAuthority(scope: Scope, name: string): Identity {
  return issue(scope.directory('tls'), name, []);
}

/** A certificate for the loopback address and `hosts`, under a throwaway authority of its own. */
export function makeServerIdentity(scope: Scope, hosts: readonly string[] = []): ServerIdentity {
  const directory = scope.directory('tls');
  const ca = issue(directory, 'origin-ca', []).cert;
  const signer = ['-CA', 'origin-ca.pem', '-CAkey', 'origin-ca.key'];
  const names = [`IP:${LOOPBACK}`, ...hosts.map((host) => `DNS:${host}`)];
  const extensions = ['-addext', `subjectAltName=${names.join()}`, '-addext', 'basicConstraints=CA:FALSE'];
  return { ...issue(directory, LOOPBACK, [...signer, ...extensions]), ca };
}

function issue(directory: string, name: string, args: readonly string[]): Identity {
  const request = `req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=${name} -keyout ${name}.key -out ${name}.pem`;
  execFileSync(requireProgram('openssl', 'openssl'), [...request.split(' '), ...args], {
    cwd: directory,
    stdio: 'pipe',
  });
  const read = (suffix: string): string => readFileSync(join(directory, name + suffix), 'utf8');
  return { cert: read('.pem'), key: read('.key') };
}
