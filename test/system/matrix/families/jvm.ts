import { dirname } from 'node:path';
import { digest, resource, site } from '../site';
import { printed } from '../stage';

const coordinates = (group, artifact, version) =>
  `<groupId>${group}</groupId><artifactId>${artifact}</artifactId><version>${version}</version>`;
const pom = (...parts) => `<project><modelVersion>4.0.0</modelVersion>${parts.join('')}</project>`;

const METADATA = `<metadata><groupId>test.example</groupId><artifactId>sample</artifactId><versioning>
<release>1.0</release><versions><version>1.0</version></versions><lastUpdated>20240229120000</lastUpdated>
</versioning></metadata>`;

/** Central sends validators and checksums, and no lifetime. */
async function mavenCentral(workshop) {
  await workshop.sh(`
    zip -q sample.jar payload
    mkdir /etc/ssl/certs/java
    keytool -importcert -noprompt -file /etc/ssl/certs/root.pem -keystore /etc/ssl/certs/java/cacerts -storetype JKS -storepass changeit`);
  const jar = workshop.read('sample.jar');
  const files = {
    'test/example/sample/maven-metadata.xml': METADATA,
    'test/example/sample/1.0/sample-1.0.pom': pom(coordinates('test.example', 'sample', '1.0')),
    'test/example/sample/1.0/sample-1.0.jar': jar,
    // Maven before 3.9 adds this to every extension.
    'org/codehaus/plexus/plexus-utils/1.1/plexus-utils-1.1.jar': jar,
  };
  const paths = {};
  for (const [path, bytes] of Object.entries(files)) {
    const [sha1, md5] = [digest('sha1', bytes), digest('md5', bytes)];
    paths[`/maven2/${path}`] = resource(bytes, { 'x-checksum-sha1': sha1, 'x-checksum-md5': md5 });
    paths[`/maven2/${path}.sha1`] = resource(sha1, { 'content-type': 'text/plain' });
  }
  return { 'repo.maven.apache.org': site(paths), 'repo1.maven.org': site(paths) };
}

// An extension is resolved like any dependency, and needs none of Maven's plugins.
const POM = pom(
  coordinates('test.example', 'project', '1.0'),
  `<build><extensions><extension>${coordinates('test.example', 'sample', '[1.0,2.0)')}</extension></extensions></build>`,
);

const BUILD_GRADLE = `repositories { mavenCentral() }
configurations { libraries }
dependencies { libraries 'test.example:sample:1.+' }
task fetch(type: Copy) { from configurations.libraries; into 'lib' }
`;

// The JVM takes the home directory from the user database. The rest makes it start sooner.
const jvm = {
  services: [mavenCentral],
  env: { JAVA_TOOL_OPTIONS: '-Duser.home=$HOME -XX:TieredStopAtLevel=1 -XX:+UseSerialGC' },
};

const gradle = {
  ...jvm,
  name: 'Gradle',
  files: { 'project/build.gradle': BUILD_GRADLE },
  script: 'gradle fetch',
  check: 'cmp lib/sample-1.0.jar "$PUBLISHED/sample.jar"',
};
const maven = {
  ...jvm,
  name: 'Maven',
  files: { 'project/pom.xml': POM },
  script: 'mvn --batch-mode --strict-checksums validate',
  check: 'cmp ~/.m2/repository/test/example/sample/1.0/sample-1.0.jar "$PUBLISHED/sample.jar"',
};

const mirrored = (row, client, file) => ({
  ...row,
  name: `${row.name}, from a mirror`,
  serve: { mirrors: ['maven'] },
  script: `mkdir -p ${dirname(file)}\n${printed(client)} > ${file}\n${row.script}`,
});

export const rows = [
  gradle,
  mirrored(gradle, 'gradle', '~/.gradle/init.d/mirrors.gradle'),
  maven,
  mirrored(maven, 'maven', '~/.m2/settings.xml'),
];
