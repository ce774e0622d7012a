import { chmodSync, existsSync, mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { homedir, tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Authority } from '../../../proxy/tls/authority';
import { BUCKET, bucketServer, bucketVariables, PATIENT } from '../../support/bucket';
import { content, KiB } from '../../support/origin';
import { MAIN, ROOT } from '../../support/process';
import { openNamespace, PATH } from './namespace';
import { startOrigins } from './origins';

const TOOLS = join(__dirname, 'tools/node_modules');
const BUCKET_PORT = 19_000;
const TIME_LIMIT = '120s';

/** Runs the script in $1 while ngcache serves with the other arguments. Its log is shown afterwards. */
const WHILE_SERVING = `
script=$1; shift
ngcache serve "$@" > "$TMPDIR/ngcache.log" 2>&1 & proxy=$!
until curl -sfo /dev/null http://127.0.0.1:3129/healthz; do kill -0 $proxy || { cat "$TMPDIR/ngcache.log"; exit 1; }; sleep 0.05; done
code=0; sh -ec "$script" || code=$?
kill $proxy; wait $proxy
cat "$TMPDIR/ngcache.log"
exit $code`;

/** What a made-up package holds, as the file `payload`. */
export const PAYLOAD = content(96 * KiB, 'matrix');

function put(root, files) {
  for (const [path, bytes] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(
      join(root, path),
      typeof bytes === 'string' || Buffer.isBuffer(bytes) ? bytes : JSON.stringify(bytes),
    );
  }
}

/** Gives `scene` a namespace in which the row's services run, and takes it all down afterwards. */
export async function onStage(row, scene) {
  if (row.bin && !existsSync(join(TOOLS, row.bin)))
    throw new Error(`${row.bin} is missing: run test/system/prepare.sh`);
  const directory = mkdtempSync(join(tmpdir(), 'ngcache-matrix-'));
  const cleanups = [() => rm(directory, { recursive: true, force: true, maxRetries: 3 })];
  try {
    const namespace = await openNamespace(join(directory, 'etc'));
    cleanups.push(namespace.close);
    // Tools leave folders that a user who is not root could not empty.
    cleanups.push(() => namespace.launch(['chmod', '-R', 'u+w', '.'], { cwd: directory }).exited);
    // The services' certificates come from the only root that this machine trusts.
    const authority = await Authority.load({ caDir: join(directory, 'authority'), caCert: null, caKey: null });
    put(namespace.certs, { 'ca-certificates.crt': authority.certificate, 'root.pem': authority.certificate });

    const workshop = workshopIn(join(directory, 'published'), namespace);
    await workshop.sh('openssl rehash /etc/ssl/certs');
    const sites = {};
    for (const service of row.services) Object.assign(sites, await service(workshop));
    const origins = await startOrigins(namespace, authority, sites);
    cleanups.push(origins.stop);
    const { server } = bucketServer(join(directory, 'bucket'));
    await namespace.listen(server, BUCKET_PORT);
    cleanups.push(() => server.close().closeAllConnections());
    await scene(stageOf(row, directory, namespace, origins));
  } finally {
    while (cleanups.length > 0) await cleanups.pop()();
  }
}

/** Where a service makes what it publishes. Scripts know the directory as $PUBLISHED. */
function workshopIn(directory, namespace) {
  put(directory, { payload: PAYLOAD });
  const launch = (script) =>
    namespace.launch(['sh', '-ec', script], { cwd: directory, env: { HOME: directory, ROOT } });
  return {
    directory,
    launch,
    put: (files) => put(directory, files),
    read: (path) => readFileSync(join(directory, path)),
    async sh(script) {
      const { code, output } = await launch(script).exited;
      if (code !== 0) throw new Error(`exit code ${code} from: ${script}\n${output}`);
      return output;
    },
  };
}

function stageOf(row, directory, namespace, origins) {
  const ngcache = (args) => [process.execPath, MAIN, ...args];
  put(directory, { 'bin/ngcache': `#!/bin/sh\nexec '${process.execPath}' '${MAIN}' "$@"\n` });
  chmodSync(join(directory, 'bin/ngcache'), 0o755);
  const machine = {
    LANG: 'C.UTF-8',
    PATH: [...(row.bin ? [join(TOOLS, row.bin)] : []), join(directory, 'bin'), PATH].join(':'),
    MIRROR: 'http://mirror.example.test:3128',
    RUSTUP_HOME: process.env.RUSTUP_HOME ?? join(homedir(), '.rustup'),
    TOOLS,
    ROOT,
    PUBLISHED: join(directory, 'published'),
    NGCACHE_CACHE_DIR: join(directory, 'cache'),
    ...bucketVariables(`http://127.0.0.1:${BUCKET_PORT}`),
  };
  const run = (command, cwd, env) =>
    namespace.launch(['timeout', '--kill-after=5', TIME_LIMIT, ...command], { cwd, env: { ...machine, ...env } })
      .exited;

  return {
    directory,
    namespace,
    /** The flags for sharing through the bucket. A row that logs in has its operator's consent. */
    bucket: [
      `--bucket=${BUCKET}`,
      `--set=timeouts.bucket=${PATIENT.bucket}`,
      `--set=cache.bucketWithCredentials=${Boolean(row.strangers)}`,
    ],
    /** The changes that make a round a new runner's, with an empty cache directory. */
    newRunner: (changes = {}) => ({
      ...changes,
      env: { ...(changes.env ?? row.env), NGCACHE_CACHE_DIR: mkdtempSync(join(directory, 'runner-')) },
    }),
    ngcache: (args) => run(ngcache(args), directory, { HOME: directory }),

    /**
     * The row's script and then its check, in an empty home directory: under `ngcache run FLAGS` or beside
     * `ngcache serve FLAGS`, or alone if there are no `flags`. `changes` replace parts of the row. Resolves to how it
     * ended and what the origins saw.
     */
    async round(flags, changes = {}) {
      const { script, check, setUp, files = {}, env = {}, controlEnv, serve } = { ...row, ...changes };
      const home = mkdtempSync(join(directory, 'home-'));
      const expanded = (texts) =>
        Object.fromEntries(
          Object.entries(texts).map(([name, text]) => [name, text.replaceAll?.('$HOME', home) ?? text]),
        );
      put(home, expanded(files));
      const cwd = join(home, 'project');
      const variables = {
        HOME: home,
        TMPDIR: join(home, 'tmp'),
        ...expanded({ ...env, ...(flags ? {} : controlEnv) }),
      };
      for (const folder of [cwd, variables.TMPDIR]) mkdirSync(folder, { recursive: true });
      const shell = (text) => ['sh', '-ec', text];

      if (serve) put(home, { 'ngcache.json': serve });
      const withNgcache = () =>
        serve
          ? [...shell(WHILE_SERVING), 'sh', script, '--config', join(home, 'ngcache.json'), ...flags]
          : ngcache(['run', ...flags, '--', ...shell(script)]);

      const steps = [setUp && shell(setUp), flags ? withNgcache() : shell(script), shell(check)];
      const result = { code: 0, output: '' };
      for (const step of steps.filter(Boolean)) {
        const { code, output } = await run(step, cwd, variables);
        Object.assign(result, { code, output: result.output + output });
        if (code !== 0) break;
      }
      return { ...result, ...origins.take() };
    },
  };
}

/** The command that prints a tool's configuration, for a script of a row with `serve`. */
export const printed = (client, mirror = '') => `ngcache mirrors ${mirror} --url $MIRROR --client ${client}`;

/** Resolves to a round that has to succeed. */
export async function succeeded(name, finished) {
  const round = await finished;
  const log = round.exchanges.map(({ status, method, url, bytes }) => `${status} ${method} ${url} ${bytes}`);
  const story = `${round.output}\nThe origins saw:\n${log.join('\n')}\n`;
  if (round.code !== 0) throw new Error(`The ${name} run ended with ${round.code}.\n${story}`);
  if (process.env.MATRIX_VERBOSE) process.stderr.write(`--- ${name}\n${story}`);
  return round;
}
