import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Agent, type IncomingMessage, request } from 'node:http';
import { buffer } from 'node:stream/consumers';

export const REPOSITORY = 'library/app';
/** Of the image, for each layer. */
const SHARES = [0.45, 0.3, 0.15, 0.08, 0.02];
/** As Docker and containerd do by default. */
const LAYERS_AT_ONCE = 3;
const OCI = 'application/vnd.oci.image';
const MANIFEST = `${OCI}.manifest.v1+json`;

interface Descriptor {
  mediaType: string;
  digest: string;
  size: number;
}

interface Sending {
  method?: string;
  headers?: Record<string, string>;
  agent?: Agent;
}

async function send(url: string | URL, options: Sending, body?: Buffer): Promise<IncomingMessage> {
  const [response] = (await once(request(url, options).end(body), 'response')) as [IncomingMessage];
  if (response.statusCode! < 300) return response;
  throw new Error(`${String(url)} gave ${response.statusCode}: ${(await buffer(response)).toString()}`);
}

/** Pushes an image of random layers as `latest`. */
export async function pushImage(registry: string, size: number): Promise<void> {
  const base = `${registry}/v2/${REPOSITORY}`;
  const push = async (mediaType: string, bytes: Buffer): Promise<Descriptor> => {
    const digest = `sha256:${createHash('sha256').update(bytes).digest('hex')}`;
    const upload = new URL((await send(`${base}/blobs/uploads/`, { method: 'POST' })).resume().headers.location!, base);
    upload.searchParams.set('digest', digest);
    (await send(upload, { method: 'PUT' }, bytes)).resume();
    return { mediaType, digest, size: bytes.length };
  };
  const layers: Descriptor[] = [];
  for (const share of SHARES) layers.push(await push(`${OCI}.layer.v1.tar`, randomBytes(Math.round(share * size))));
  const rootfs = { type: 'layers', diff_ids: layers.map(({ digest }) => digest) };
  const described = JSON.stringify({ os: 'linux', architecture: 'amd64', rootfs });
  const config = await push(`${OCI}.config.v1+json`, Buffer.from(described));
  const manifest = Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType: MANIFEST, config, layers }));
  (await send(`${base}/manifests/latest`, { method: 'PUT', headers: { 'content-type': MANIFEST } }, manifest)).resume();
}

/**
 * Makes containerd's requests, on connections of its own, and drops the bytes: a real client spends more on hashing and
 * unpacking than a mirror on serving. Every length is checked, and with `checksDigests` every digest.
 */
export async function pullImage(mirror: string, checksDigests: boolean): Promise<void> {
  const base = `${mirror}/v2/${REPOSITORY}`;
  const agent = new Agent({ keepAlive: true, maxSockets: LAYERS_AT_ONCE });
  const asking = { agent, headers: { accept: MANIFEST } };
  const pull = async ({ digest, size }: Descriptor): Promise<void> => {
    const hash = createHash('sha256');
    let length = 0;
    const response = await send(`${base}/blobs/${digest}`, { agent });
    response.on('data', (bytes: Buffer) => {
      length += bytes.length;
      if (checksDigests) hash.update(bytes);
    });
    await once(response, 'end');
    if (length !== size || (checksDigests && `sha256:${hash.digest('hex')}` !== digest))
      throw new Error(`${mirror} sent other bytes for ${digest}`);
  };
  try {
    const { headers } = (await send(`${base}/manifests/latest`, { ...asking, method: 'HEAD' })).resume();
    const manifest = await buffer(
      await send(`${base}/manifests/${headers['docker-content-digest'] as string}`, asking),
    );
    const { config, layers } = JSON.parse(manifest.toString()) as { config: Descriptor; layers: Descriptor[] };
    await Promise.all([config, ...layers].map(pull));
  } finally {
    agent.destroy();
  }
}
