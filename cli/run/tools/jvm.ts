import { join } from 'node:path';
import { entriesIn } from '../config-file';
import { optionsOf, type Properties, propertiesIn, TRUST_STORE } from '../java/properties';
import { defaultRoots, ownRoots } from '../java/roots';
import { PASSWORD, trustStoreOf } from '../java/trust-store';
import { noProxyOf } from '../parents';
import { type Environment, type OwnProxy, ownProxies, type PrivateProxy, shellWord, type Tool } from '../tool';
import type { User } from '../user';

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

/** Maven, Gradle, and whatever else runs on a JVM. */
export const jvm: Tool = {
  commands: /^(?:java|mvnw?|gradlew?|sbt|ant)$/,
  inspect(user) {
    const mavenConfig = user.read(user.upwards('.mvn/jvm.config'))[0] ?? '';
    const options = (name: string): string =>
      `${name === 'MAVEN_OPTS' ? mavenConfig : ''} ${user.environment[name] ?? ''}`;
    const gradle = gradleProperties(user);
    const sources = [gradle, ...['JAVA_TOOL_OPTIONS', ...STRONGER].map((name) => propertiesIn(options(name)))];
    const own = Object.assign({}, ...sources) as Properties;
    return {
      roots: [...defaultRoots(user), ...sources.flatMap((set) => ownRoots(user, set))],
      proxies: [...proxyIn(own, 'http'), ...proxyIn(own, 'https')],
      connect(proxy) {
        const store = proxy.write('roots.jks', trustStoreOf(proxy.roots), 0o644);
        const properties = propertiesFor(user, own, proxy, store);
        const variables: Environment = {};
        const append = (name: string, added: Properties): void => {
          variables[name] = `${variables[name] ?? user.environment[name] ?? ''} ${optionsOf(added)}`.trim();
        };
        append('JAVA_TOOL_OPTIONS', properties);
        const essential = Object.entries(properties).filter(([key]) => /proxy(?:Host|Port)$|trustStore/.test(key));
        const clashesWith = (set: Properties): boolean => essential.some(([key]) => key in set);
        for (const name of STRONGER)
          if (clashesWith(propertiesIn(options(name)))) append(name, Object.fromEntries(essential));
        // Only arguments outrank gradle.properties.
        const flags = essential.map(([key, value]) => shellWord(`-D${key}=${value}`)).join(' ');
        if (clashesWith(gradle))
          for (const name of ['gradle', 'gradlew']) proxy.wrap(name, `exec "$program" ${flags} "$@"`);
        // A daemon keeps its first port and roots. This run's are listed apart, and stop when the list is removed.
        append('GRADLE_OPTS', { 'org.gradle.daemon.registry.base': join(proxy.directory, 'gradle') });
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

function gradleProperties(user: User): Properties {
  const files = ['gradle.properties', join(user.environment.GRADLE_USER_HOME || '~/.gradle', 'gradle.properties')];
  const entries = user.read(files).flatMap(entriesIn);
  const named = entries.filter(({ key }) => key.startsWith('systemProp.'));
  return {
    ...propertiesIn(entries.findLast(({ key }) => key === 'org.gradle.jvmargs')?.value ?? ''),
    ...Object.fromEntries(named.map(({ key, value }) => [key.slice('systemProp.'.length), value])),
  };
}

function proxyIn(own: Properties, scheme: 'http' | 'https'): OwnProxy[] {
  const [host, port, name, password = ''] = ['Host', 'Port', 'User', 'Password'].map(
    (part) => own[`${scheme}.proxy${part}`],
  );
  const login = name ? `${encodeURIComponent(name)}:${encodeURIComponent(password)}@` : '';
  const url = host && `http://${login}${host}:${port ?? (scheme === 'https' ? 443 : 80)}`;
  return ownProxies(`${scheme}.proxyHost`, url && URL.canParse(url) ? [url] : [], scheme);
}
