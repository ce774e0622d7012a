import { spawnSync } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { User } from '../user';
import { type Properties, TRUST_STORE } from './properties';
import { rootsInStore } from './trust-store';

/** Those of the installed JVM, to which a user may have added. */
export function defaultRoots(user: User): string[] {
  const home = javaHome(user);
  const stores = ['lib', 'jre/lib'].flatMap((lib) => [`${lib}/security/jssecacerts`, `${lib}/security/cacerts`]);
  return home ? stores.flatMap((store) => rootsInStore(user.bytes(join(home, store)))) : [];
}

/** Those of the trust store that the properties name. */
export function ownRoots(user: User, properties: Properties): string[] {
  const { [TRUST_STORE]: path, [`${TRUST_STORE}Password`]: password } = properties;
  const store = user.bytes(path);
  const roots = rootsInStore(store);
  const home = roots.length === 0 && store.length > 0 && password && javaHome(user);
  if (!home) return roots;
  // It is encrypted, perhaps with a cipher that Node no longer has.
  const list = ['-list', '-rfc', '-keystore', user.path(path!), '-storepass:env', 'PASSWORD'];
  const env = { PASSWORD: password };
  return [spawnSync(join(home, 'bin/keytool'), list, { env, encoding: 'utf8', timeout: 10_000 }).stdout ?? ''];
}

function javaHome(user: User): string | undefined {
  if (user.environment.JAVA_HOME) return user.environment.JAVA_HOME;
  const java = user.which('java');
  return java && dirname(dirname(realpathSync.native(java)));
}
