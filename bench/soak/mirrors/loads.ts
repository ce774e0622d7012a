import type { IncomingMessage } from 'node:http';
import { gunzipSync } from 'node:zlib';
import { KiB } from '../../harness/units';
import { checkAnswer, WrongAnswer } from '../../load/client';
import { pathOf, sizeOf } from '../../origins/objects';
import { bodyOf, cacheStatusOf, isHit, mayBeOld, parsed } from '../answers';
import type { SoakLoad } from '../load';
import { urlOf } from '../site';
import type { World } from '../world';
import { metadataOf, PACKAGES, tarballOf } from './packages';

const FILES = Array.from({ length: 30 }, (_, id) => pathOf(id % 3 ? 'keep' : 'brief', KiB + id * id * KiB, id));

export const MIRROR_LOADS: Record<string, SoakLoad> = {
  'files mirror': { weight: 4, mustHit: true, act: getFile },
  'npm mirror (metadata)': { weight: 1.5, mustHit: true, act: getMetadata },
  'npm mirror (tarball)': { weight: 2, mustHit: true, act: getTarball },
};

/** Some ask for the origin's own URL, which has the same entry. */
async function getFile(world: World, signal: AbortSignal): Promise<boolean> {
  const { random } = world;
  const origin = world.services.origins.files;
  const path = random.pick(FILES);
  const isChanged = random.below(10) === 0;
  if (isChanged) origin.change(path);
  const current = origin.versionOf(path);
  const range = random.below(4) === 0 ? { start: random.below(sizeOf(path)), end: sizeOf(path) } : undefined;
  const headers = {
    ...(range && { range: `bytes=${range.start}-` }),
    ...(isChanged && { 'cache-control': 'no-cache' }),
  };
  const isMirrored = random.below(5) > 0;
  const response = await world.send((isMirrored ? '/downloads' : urlOf(origin)) + path, { headers, signal });
  const received = await checkAnswer(path, response, { range });
  if (isChanged && received < current)
    throw new WrongAnswer(`${path}: no-cache gave version ${received} when ${current} was out`);
  return isMirrored && isHit(cacheStatusOf(response));
}

/** Clients know the proxy by two names, and each must get links with its own. */
async function getMetadata(world: World, signal: AbortSignal): Promise<boolean> {
  const { random, proxy } = world;
  const { latest, tarballsUrl } = world.services.packages;
  const index = random.below(PACKAGES);
  if (random.below(8) === 0) latest[index]!++;
  const [current, path] = [latest[index]!, `/packages/package-${index}`];
  const host = `${random.pick(['127.0.0.1', 'localhost'])}:${proxy.port}`;
  const headers = { host, 'accept-encoding': random.pick(['gzip', 'identity']) };
  const response = await world.send(path, { headers, signal });
  const wrong = (what: string): WrongAnswer => new WrongAnswer(`${path}: ${what} (${cacheStatusOf(response)})`);
  const document = parsed<{ latest: number }>(path, decoded(await bodyOf(path, response), response));
  if (document.latest < current && !mayBeOld(response)) throw wrong(`${document.latest} when ${current} was out`);
  const expected = metadataOf(
    index,
    document.latest,
    `http://${host}/packages`,
    `http://${host}${linkedPath(world)}`,
    tarballsUrl,
  );
  if (JSON.stringify(document) !== JSON.stringify(expected)) throw wrong('not the metadata with its links rewritten');
  return isHit(cacheStatusOf(response));
}

/** By the links that `getMetadata` checks. */
async function getTarball(world: World, signal: AbortSignal): Promise<boolean> {
  const { random, proxyUrl } = world;
  const index = random.below(PACKAGES);
  const version = world.services.packages.latest[index]! - random.below(3);
  const object = tarballOf(index, version);
  const linked = linkedPath(world) + object;
  const path = version % 2 ? linked : `/packages/package-${index}/-/package-${index}-${version}.tgz`;
  let response = await world.send(path, { signal });
  if (response.statusCode === 302) {
    const { location = '' } = response.resume().headers;
    if (location !== linked && location !== proxyUrl + linked) throw new WrongAnswer(`${path}: leads to ${location}`);
    response = await world.send(linked, { signal });
  }
  await checkAnswer(object, response);
  return isHit(cacheStatusOf(response));
}

function linkedPath({ services }: World): string {
  return `/packages/~${new URL(services.packages.tarballsUrl).host.replace(':', '_')}`;
}

function decoded(body: Buffer, { headers }: IncomingMessage): Buffer {
  try {
    return headers['content-encoding'] === 'gzip' ? gunzipSync(body) : body;
  } catch {
    throw new WrongAnswer('metadata ended as if complete, but is not gzip');
  }
}
