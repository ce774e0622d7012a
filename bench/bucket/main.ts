import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Child } from '../harness/child';
import { benchmark, type CommonFlags, count, positive, run } from '../harness/command';
import { type Link, startLink } from '../harness/link';
import { freePort, isListening, LOOPBACK } from '../harness/ports';
import { requireProgram } from '../harness/programs';
import { printTable, saveResults } from '../harness/results';
import { type Scope, withScope } from '../harness/scope';
import { median } from '../harness/statistics';
import { KiB, MiB, mebibytes, whole } from '../harness/units';
import { GeneratedOrigin } from '../origins/generated';
import { bytesOf, pathOf, sizeOf } from '../origins/objects';
import { MAIN } from '../proxies/ngcache';

/** Mostly small packages, and a few large ones. */
const sizeOfFile = (index: number): number =>
  index % 100 === 99 ? 16 * MiB : index % 10 === 9 ? 2 * MiB : index % 3 === 0 ? 200 * KiB : 20 * KiB;
/** Beside the tenth that is cached, each build needs this share of new files, so there is something to save. */
const NEW_SHARE = 0.005;

/** Fetches the files that curl's configuration in ./files lists. */
const BUILD = `curl -fsS --noproxy '' -x "$http_proxy" --parallel --parallel-max 16 -K files`;
const RUN = `"$NODE" $NODE_FLAGS "$MAIN" run --cache-dir cache`;
const ARCHIVE = '"$AWS_ENDPOINT_URL/cache/cache.tar"';
// Packages are compressed already, so the archive is not.
const RESTORE = `curl -fsS ${ARCHIVE} | tar x`;
const SAVE = `tar cf cache.tar cache; curl -fsS -T cache.tar`;
/** Filling the bucket is not measured, and must leave nothing out. */
const PATIENTLY = 'NGCACHE_TIMEOUTS_BUCKET=1min NGCACHE_TIMEOUTS_BUCKET_UPLOADS=10min';

const WAYS = {
  'the bucket': `${RUN} --bucket s3://cache/runners -- sh -c "$BUILD"`,
  'tar: restore': `${RESTORE}; ${RUN} -- sh -c "$BUILD"`,
  'tar: restore and save': `${RESTORE}; ${RUN} -- sh -c "$BUILD"; ${SAVE} ${ARCHIVE}.next`,
};

interface Flags extends CommonFlags {
  files: number;
  runs: number;
  delay: number;
  mbits: number;
}

interface Job {
  seconds: number;
  fromBucket: number;
  fromOrigin: number;
}

async function startBucket(scope: Scope): Promise<number> {
  const port = await freePort();
  const directory = scope.directory('bucket');
  const server = [process.execPath, require.resolve('s3rver/bin/s3rver.js'), '--silent', '--no-vhost-buckets'];
  const command = [...server, '-a', LOOPBACK, '-p', String(port), '-d', directory, '--configure-bucket', 'cache'];
  await new Child(scope, { command, directory: scope.directory('log') }).until(() => isListening(port));
  return port;
}

/** A job on an empty runner. It throws unless the build got the right bytes. */
function job(script: string, paths: string[], origin: GeneratedOrigin, link: Link, flags: Flags): Promise<Job> {
  return withScope(async (scope) => {
    const cwd = scope.directory('runner');
    const lines = paths.map((path, index) => `url = http://${LOOPBACK}:${origin.port}${path}\noutput = ${index}\n`);
    writeFileSync(join(cwd, 'files'), lines.join(''));
    const env = {
      PATH: process.env.PATH,
      HOME: cwd,
      NODE: process.execPath,
      NODE_FLAGS: flags.nodeOptions.join(' '),
      MAIN,
      BUILD,
      AWS_ENDPOINT_URL: `http://${LOOPBACK}:${link.port}`,
      AWS_ACCESS_KEY_ID: 'S3RVER',
      AWS_SECRET_ACCESS_KEY: 'S3RVER',
      AWS_EC2_METADATA_DISABLED: 'true',
    };
    const [began, received, sent] = [performance.now(), link.bytesReceived(), origin.bytesSent];
    await promisify(execFile)('sh', ['-ec', script], { cwd, env });
    const seconds = (performance.now() - began) / 1000;
    const digest = (bytes: Buffer): string => createHash('sha1').update(bytes).digest('hex');
    for (const [index, path] of paths.entries())
      if (digest(readFileSync(join(cwd, String(index)))) !== digest(bytesOf(path, origin.versionOf(path))))
        throw new Error(`The build got other bytes for ${path}.`);
    return { seconds, fromBucket: link.bytesReceived() - received, fromOrigin: origin.bytesSent - sent };
  });
}

const bytesIn = (paths: string[]): number => paths.reduce((sum, path) => sum + sizeOf(path), 0);

const command = benchmark('bench:bucket', 'bucket', 'A build on an empty runner: the bucket beside tar.')
  .option('--files <count>', 'that are cached, of which a build needs a tenth', count, 1000)
  .option('--runs <count>', 'of each way, taken in turns', count, 3)
  .option('--delay <ms>', 'the round trip to the bucket', positive, 20)
  .option('--mbits <rate>', 'of the link to the bucket, per second', positive, 1000);

run<Flags>(command, (flags) =>
  withScope(async (scope) => {
    requireProgram('curl', 'curl');
    const [origin, port] = [await GeneratedOrigin.start(scope), await startBucket(scope)];
    const link = await startLink(scope, port, { delay: flags.delay, bitsPerSecond: flags.mbits * 1e6 });
    const cached = Array.from({ length: flags.files }, (_, id) => pathOf('keep', sizeOfFile(id), id));
    const needed = cached.slice(0, Math.ceil(flags.files / 10));
    const filling = `${PATIENTLY} ${WAYS['the bucket']}; ${SAVE} ${ARCHIVE}`;
    await job(filling, cached, origin, { port, bytesReceived: () => 0 }, flags);

    const failures: string[] = [];
    const jobs = Object.fromEntries(Object.keys(WAYS).map((way) => [way, [] as Job[]]));
    let id = flags.files;
    for (let round = 0; round < flags.runs; round++) {
      for (const [way, script] of Object.entries(WAYS)) {
        const added = Array.from({ length: Math.ceil(flags.files * NEW_SHARE) }, () => pathOf('keep', 200 * KiB, id++));
        const result = await job(script, [...needed, ...added], origin, link, flags);
        if (result.fromOrigin > bytesIn(added)) failures.push(`${way}: cached files came from the origin`);
        jobs[way]!.push(result);
      }
    }
    const title =
      `${whole(needed.length)} of ${whole(cached.length)} cached files, ${mebibytes(bytesIn(needed))} of ` +
      `${mebibytes(bytesIn(cached))}; ${flags.delay} ms and ${whole(flags.mbits)} Mbit/s to the bucket`;
    printTable(title, [
      ['', 'Median seconds', 'From the bucket', 'From the origin'],
      ...Object.entries(jobs).map(([way, all]) => [
        way,
        median(all.map(({ seconds }) => seconds)).toFixed(1),
        mebibytes(median(all.map(({ fromBucket }) => fromBucket))),
        mebibytes(median(all.map(({ fromOrigin }) => fromOrigin))),
      ]),
    ]);
    saveResults(flags, { jobs });
    return failures;
  }),
);
