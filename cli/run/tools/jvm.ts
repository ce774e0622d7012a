import { spawnSync } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { entriesIn } from '../config-file';
import { noProxyOf } from '../parents';
import { type Environment, type OwnProxy, ownProxies, type PrivateProxy, shellWord, type Tool } from '../tool';
import { PASSWORD, rootsInStore, trustStoreOf } from '../trust-store';
import type { User } from '../user';

type Properties = Record<string, string | undefined>;

const TRUST_STORE = 'javax.net.ssl.trustStore';
/** Options in these outrank those in JAVA_TOOL_OPTIONS. The strongest is last. */
const STRONGER = [
  'JDK_JAVA_OPTIONS',
  'JAVA_OPTS',
  'MAVEN_OPTS',
  'GRADLE_OPTS',
  'SBT_OPTS',
  'ANT_OPTS',
  '_JAVA_OPTIONS',
];
/** The JVM's default, which naming any host would replace. */
const LOOPBACK = ['localhost', '127.*', '[::1]'];

/** Maven, Gradle, Bazel, and whatever else runs on a JVM. */
export const jvm: Tool = {
  commands: /^(?:java|mvnw?|gradlew?|sbt|ant|bazel(?:isk)?)$/,
  inspect(user) {
    const mavenConfig = user.upwards('.mvn/jvm.config').map((file) => user.text(file))[0] ?? '';
    const options = (name: string): string =>
      `${name === 'MAVEN_OPTS' ? mavenConfig : ''} ${user.environment[name] ?? ''}`;
    const sources = [
      gradleProperties(user),
      ...['JAVA_TOOL_OPTIONS', ...STRONGER].map((name) => propertiesIn(options(name))),
    ];
    const own = Object.assign({}, ...sources) as Properties;
    return {
      roots: [...defaultRoots(user), ...[...sources, bazelProperties(user)].flatMap((set) => ownRoots(user, set))],
      proxies: [...proxyIn(own, 'http'), ...proxyIn(own, 'https')],
      connect(proxy) {
        const store = proxy.write('roots.jks', trustStoreOf(proxy.roots), 0o644);
        const properties = propertiesFor(user, own, proxy, store);
        const variables: Environment = {};
        const append = (name: string, added: Properties): void => {
          variables[name] = `${variables[name] ?? user.environment[name] ?? ''} ${optionsOf(added)}`.trim();
        };
        append('JAVA_TOOL_OPTIONS', properties);
        for (const name of STRONGER) {
          const set = propertiesIn(options(name));
          const clashing = Object.entries(properties).filter(([key]) => /proxy(?:Host|Port)$|trustStore/.test(key));
          if (clashing.some(([key]) => key in set)) append(name, Object.fromEntries(clashing));
        }
        // A daemon keeps its first port and roots. This run's are listed apart, and stop when the list is removed.
        append('GRADLE_OPTS', { 'org.gradle.daemon.registry.base': join(proxy.directory, 'gradle') });
        for (const name of ['bazel', 'bazelisk']) proxy.wrap(name, bazelScript(store));
        return variables;
      },
    };
  },
};

function propertiesFor(user: User, own: Properties, { url }: PrivateProxy, store: string): Properties {
  const { hostname, port } = new URL(url);
  const direct = noProxyOf(user).flatMap((host) => (host.startsWith('.') ? [host.slice(1), `*${host}`] : host));
  return {
    'http.proxyHost': hostname,
    'http.proxyPort': port,
    'https.proxyHost': hostname,
    'https.proxyPort': port,
    ...(direct.length > 0 && {
      'http.nonProxyHosts': [own['http.nonProxyHosts'] || LOOPBACK, direct].flat().join('|'),
    }),
    [TRUST_STORE]: store,
    // Only over the user's: they would also apply to a store that a command line names.
    ...(own[`${TRUST_STORE}Type`] && { [`${TRUST_STORE}Type`]: 'JKS' }),
    ...(own[`${TRUST_STORE}Password`] && { [`${TRUST_STORE}Password`]: PASSWORD }),
    // Without these, Maven 3.9 and Maven 4 ignore the rest.
    'aether.connector.http.useSystemProperties': 'true',
    'aether.transport.apache.useSystemProperties': 'true',
  };
}

/** Bazel reads the common proxy variables, but drops JAVA_TOOL_OPTIONS. Some flags work only as the first argument. */
function bazelScript(store: string): string {
  const properties = [`${TRUST_STORE}=${store}`, `${TRUST_STORE}Password=${PASSWORD}`];
  const flags = properties.map((property) => shellWord(`--host_jvm_args=-D${property}`)).join(' ');
  return `case $1 in
  --version | --print_env) exec "$program" "$@" ;;
  --strict | --migrate | --bisect=*) first=$1; shift; exec "$program" "$first" ${flags} "$@" ;;
esac
exec "$program" ${flags} "$@"`;
}

function propertiesIn(options: string): Properties {
  const words = options.match(/(?:"[^"]*"|'[^']*'|\S)+/g) ?? [];
  const found = words.map((word) => /(?:^|=)-D([^=]+)=(.*)/s.exec(word.replace(/"([^"]*)"|'([^']*)'/g, '$1$2')));
  return Object.fromEntries(found.flatMap((match) => (match ? [[match[1]!, match[2]]] : [])));
}

function optionsOf(properties: Properties): string {
  const options = Object.entries(properties).map(([key, value]) => `-D${key}=${value}`);
  return options.map((option) => (/[\s']/.test(option) ? `"${option}"` : option)).join(' ');
}

function gradleProperties(user: User): Properties {
  const files = ['gradle.properties', join(user.environment.GRADLE_USER_HOME || '~/.gradle', 'gradle.properties')];
  const entries = user.read(files).flatMap(entriesIn);
  const named = entries.filter(({ key }) => key.startsWith('systemProp.'));
  return {
    ...propertiesIn(entries.findLast(({ key }) => key === 'org.gradle.jvmargs')?.value ?? ''),
    ...Object.fromEntries(named.map(({ key, value }) => [key.slice('systemProp.'.length), value])),
  };
}

function bazelProperties(user: User): Properties {
  const lines = user.read(['/etc/bazel.bazelrc', ...user.upwards('.bazelrc').reverse(), '~/.bazelrc']).join('\n');
  return propertiesIn(lines.match(/^startup\s.*/gm)?.join(' ') ?? '');
}

function proxyIn(own: Properties, scheme: 'http' | 'https'): OwnProxy[] {
  const [host, port, name, password = ''] = ['Host', 'Port', 'User', 'Password'].map(
    (part) => own[`${scheme}.proxy${part}`],
  );
  const login = name ? `${encodeURIComponent(name)}:${encodeURIComponent(password)}@` : '';
  const url = host && `http://${login}${host}:${port ?? (scheme === 'https' ? 443 : 80)}`;
  return ownProxies(`${scheme}.proxyHost`, [url], scheme);
}

function defaultRoots(user: User): string[] {
  const home = javaHome(user);
  const stores = ['lib', 'jre/lib'].flatMap((lib) => [`${lib}/security/jssecacerts`, `${lib}/security/cacerts`]);
  return home ? stores.flatMap((store) => rootsInStore(user.bytes(join(home, store)))) : [];
}

function ownRoots(user: User, properties: Properties): string[] {
  const { [TRUST_STORE]: path, [`${TRUST_STORE}Password`]: password } = properties;
  const store = user.bytes(path);
  const roots = rootsInStore(store);
  const home = javaHome(user);
  if (roots.length > 0 || store.length === 0 || !password || !home) return roots;
  // It is encrypted, perhaps with a cipher that Node no longer has.
  const list = ['-list', '-rfc', '-keystore', user.path(path!), '-storepass:env', 'PASSWORD'];
  const env = { PASSWORD: password };
  return [spawnSync(join(home, 'bin/keytool'), list, { env, encoding: 'utf8', timeout: 10_000 }).stdout ?? ''];
}

function javaHome(user: User): string | undefined {
  if (user.environment.JAVA_HOME) return user.environment.JAVA_HOME;
  const java = user.which('java');
  return java && dirname(dirname(realpathSync(java)));
}
