import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import S3rver from 's3rver';
import { afterTest, temporaryDirectory } from './cleanup';
import { listening } from './origin';

export const BUCKET = 's3://cache/team';
/** A busy machine must not pass for a slow bucket. */
export const PATIENT = { bucket: '60s' };

export const bucketVariables = (endpoint) => ({
  AWS_ENDPOINT_URL_S3: endpoint,
  AWS_REGION: 'us-east-1',
  AWS_ACCESS_KEY_ID: 'S3RVER',
  AWS_SECRET_ACCESS_KEY: 'S3RVER',
  AWS_SESSION_TOKEN: '',
  AWS_EC2_METADATA_DISABLED: 'true',
});

/** An S3 server that has yet to listen. `intercept(request, response)` is awaited first, and may answer by itself. */
export function bucketServer(directory) {
  mkdirSync(join(directory, 'cache'), { recursive: true });
  const handle = new S3rver({ directory, silent: true, vhostBuckets: false }).callback();
  const turns = new Map();
  const root = join(directory, 'cache/team/v1');
  const SUFFIX = '._S3rver_object';
  const bucket = {
    requests: [],
    intercept: undefined,
    fileOf: (name) => join(root, name + SUFFIX),
    read: (name) => readFileSync(bucket.fileOf(name)),
    names: (folder = '') =>
      (existsSync(root) ? readdirSync(root, { recursive: true }) : [])
        .filter((name) => name.startsWith(folder) && name.endsWith(SUFFIX))
        .map((name) => name.slice(0, -SUFFIX.length)),
    server: http.createServer({ keepAliveTimeout: 600_000 }, async (request, response) => {
      bucket.requests.push(request);
      const closed = new Promise((resolve) => response.on('close', resolve));
      await bucket.intercept?.(request, response);
      if (response.headersSent || response.destroyed) return;
      // Unlike S3, s3rver shows an object while it is being written, and deletes a folder under a writer.
      const name = /purges/.test(request.url) ? 'purges' : request.url.split('?')[0];
      const before = turns.get(name);
      turns.set(name, Promise.all([before, closed]));
      await before;
      const folder = /(bodies|records|purges)/.exec(request.url)?.[1];
      if (folder) mkdirSync(join(root, folder, 'stays'), { recursive: true });
      if (!response.destroyed) handle(request, response);
    }),
  };
  return bucket;
}

/** An S3 server on loopback. Proxies in this process find it by themselves, and others need `env`. */
export async function startBucket() {
  const bucket = bucketServer(temporaryDirectory());
  const { authority, stop } = await listening(bucket.server);
  const env = bucketVariables(`http://${authority}`);
  Object.assign(process.env, env);
  afterTest(() => Object.keys(env).forEach((name) => name === 'AWS_EC2_METADATA_DISABLED' || delete process.env[name]));
  return Object.assign(bucket, { url: BUCKET, env, stop, config: { cache: { bucket: BUCKET }, timeouts: PATIENT } });
}
