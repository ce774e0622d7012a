import type { Mirror } from '../../../proxy/mirrors/contract';
import { isPlain, type MirrorClient, perMirror, type Snippet, textOf, withPreset } from './client';

const CENTRAL = /^https:\/\/(?:repo\.maven\.apache|repo1\.maven)\.org\/maven2$/;
const PLUGIN_PORTAL = 'https://plugins.gradle.org/m2';
const SUMDB = 'https://sum.golang.org';

export const curl: MirrorClient = {
  id: 'curl',
  title: 'curl, or any downloader',
  snippets: perMirror(
    ({ kind, preset }) => kind === 'files' && preset !== 'apt' && preset !== 'maven' && preset !== 'go',
    'a shell, with the path of a file added',
    (url) => [`curl -fLO ${url}/`],
  ),
};

/** The user's sources know the suites and keys, so only their URLs change. */
export const apt: MirrorClient = {
  id: 'apt',
  title: 'apt',
  snippets(mirrors, base) {
    const own = mirrors.filter(withPreset('apt'));
    const edits = own.map(({ name, origin }) => {
      const pattern = origin.replace(/^https?/, '').replace(/[^\w/:%-]/g, literal);
      return `  -e 's#https?${pattern}(/|[[:space:]]|$)#${base.origin}/${name}\\1#g'`;
    });
    const find = "find /etc/apt/ -type f \\( -name '*.list' -o -name '*.sources' \\) -exec sed -i -E";
    return together(own, 'a shell, as root', [[find, ...edits, '  {} +'].join(' \\\n')]);
  },
};

export const maven: MirrorClient = {
  id: 'maven',
  title: 'Maven',
  snippets(mirrors, base) {
    const own = mirrors.filter(withPreset('maven')).filter(({ origin }) => origin !== PLUGIN_PORTAL);
    // Maven tells repositories by their ids, so the others have to be named after their mirrors.
    const entries = own.flatMap(({ name, origin }) => [
      '    <mirror>',
      `      <id>${name}</id>`,
      `      <mirrorOf>${CENTRAL.test(origin) ? 'central' : name}</mirrorOf>`,
      `      <url>${base.origin}/${name}</url>`,
      '    </mirror>',
    ]);
    return together(own, '~/.m2/settings.xml', [
      '<settings>',
      '  <mirrors>',
      ...entries,
      '  </mirrors>',
      '</settings>',
    ]);
  },
};

export const gradle: MirrorClient = {
  id: 'gradle',
  title: 'Gradle',
  snippets(mirrors, base) {
    const own = mirrors.filter(withPreset('maven'));
    const pairs = own.flatMap(({ name, origin }) =>
      (CENTRAL.test(origin)
        ? ['https://repo.maven.apache.org/maven2', 'https://repo1.maven.org/maven2']
        : [origin]
      ).map((url) => `  '${url.replaceAll("'", "\\'")}': '${base.origin}/${name}',`),
    );
    return together(own, '~/.gradle/init.d/mirrors.gradle', [
      'def mirrors = [',
      ...pairs,
      ']',
      'def mirror = { repositories ->',
      '  repositories.withType(MavenArtifactRepository).all { repository ->',
      "    def url = mirrors[repository.url.toString().replaceAll('/$', '')]",
      '    if (url) repository.url = url',
      isPlain(base) &&
        "    if (url && repository.hasProperty('allowInsecureProtocol')) repository.allowInsecureProtocol = true",
      '  }',
      '}',
      'allprojects { mirror(buildscript.repositories); mirror(repositories) }',
      'settingsEvaluated { settings ->',
      '  def plugins = settings.pluginManagement.repositories',
      own.some(({ origin }) => origin === PLUGIN_PORTAL) &&
        `  if (plugins.empty) plugins.maven { url = '${PLUGIN_PORTAL}' }`,
      '  mirror(plugins)',
      "  if (settings.hasProperty('dependencyResolutionManagement')) mirror(settings.dependencyResolutionManagement.repositories)",
      '}',
    ]);
  },
};

export const go: MirrorClient = {
  id: 'go',
  title: 'Go',
  snippets(mirrors, base) {
    const own = mirrors.filter(withPreset('go'));
    const proxies = own.filter(({ origin }) => origin !== SUMDB).map(({ name }) => `${base.origin}/${name}`);
    const sumdb = own.find(({ origin }) => origin === SUMDB);
    return together(own, 'a shell', [
      proxies.length > 0 && `go env -w GOPROXY='${proxies.join(',')}'`,
      sumdb !== undefined && `go env -w GOSUMDB='sum.golang.org ${base.origin}/${sumdb.name}'`,
    ]);
  },
};

function together(mirrors: readonly Mirror[], place: string, lines: (string | false)[]): Snippet[] {
  return mirrors.length === 0 ? [] : [{ mirrors: mirrors.map(({ name }) => name), place, text: textOf(lines) }];
}

/** A character of a URL, for a regular expression between a shell's single quotes. */
function literal(character: string): string {
  return character === "'" ? "'\\''" : /[.+*()[\]{}|^$\\]/.test(character) ? `\\${character}` : character;
}
