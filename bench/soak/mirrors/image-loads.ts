import type { IncomingMessage } from 'node:http';
import { WrongAnswer } from '../../load/client';
import { loginOf, MEMBERS, OUTSIDERS, USERS } from '../accounts';
import {
  bodyOf,
  cacheStatusOf,
  checkDigest,
  checkRefusal,
  expectStatus,
  isHit,
  mayBeOld,
  parsed,
  together,
} from '../answers';
import type { SoakLoad } from '../load';
import type { World } from '../world';
import { MANIFEST, PRIVATE_IMAGE, PUBLIC_IMAGES } from './registry';

type Ask = (repository: string, path: string, method?: string) => Promise<IncomingMessage>;

export const IMAGE_LOADS: Record<string, SoakLoad> = {
  'image (public)': {
    weight: 1,
    mustHit: true,
    act: (world, signal) => pull(world.random.pick(PUBLIC_IMAGES), world.random.pick(USERS), world, signal),
  },
  'image (private)': {
    weight: 0.7,
    mustHit: true,
    act: (world, signal) => pull(PRIVATE_IMAGE, world.random.pick(MEMBERS), world, signal),
  },
  'image outsider': { weight: 0.4, act: pullBesideOutsider },
};

/** Gets a token from the mirror, as podman does. */
async function logIn(user: string, world: World, signal: AbortSignal): Promise<Ask> {
  const ping = await world.send('/v2/', { signal });
  expectStatus('/v2/', ping.resume(), 401);
  const path = /realm="http:\/\/[^/]+([^"]+)"/.exec(ping.headers['www-authenticate'] ?? '')?.[1];
  if (!path) throw new WrongAnswer('/v2/ names no token service');
  const granted = await bodyOf(path, await world.send(path, { headers: loginOf(user), signal }));
  const headers = { authorization: `Bearer ${parsed<{ token: string }>(path, granted).token}`, accept: MANIFEST };
  return (repository, rest, method) => world.send(`/v2/images/${repository}/${rest}`, { method, headers, signal });
}

/** Resolves to whether every blob came from the cache. */
async function pull(repository: string, user: string, world: World, signal: AbortSignal): Promise<boolean> {
  const { random } = world;
  const { registry } = world.services;
  if (random.below(6) === 0) registry.push(repository);
  const ask = await logIn(user, world, signal);
  const what = `${repository} for ${user}`;
  const images = registry.images[repository]!;
  const current = images.length - 1;

  // podman gets the tag. containerd asks for its digest, and then gets that.
  const method = random.pick(['GET', 'HEAD']);
  const tagged = await ask(repository, 'manifests/stable', method);
  expectStatus(what, tagged, 200);
  const digest = String(tagged.headers['docker-content-digest']);
  const index = images.findLastIndex(({ sha256 }) => digest === `sha256:${sha256}`);
  if (index < (mayBeOld(tagged) ? 0 : current)) {
    tagged.destroy();
    throw new WrongAnswer(`${what}: image ${index} when ${current} was out (${cacheStatusOf(tagged)})`);
  }
  const { sha256, blobs } = images[index]!;
  if (method === 'HEAD') tagged.resume();
  await checkDigest(
    `manifest of ${what}`,
    method === 'GET' ? tagged : await ask(repository, `manifests/${digest}`),
    sha256,
  );

  const hits = await together(
    blobs.map(async (blob) => {
      const response = await ask(repository, `blobs/sha256:${blob.sha256}`);
      await checkDigest(`blob ${blob.sha256} of ${what}`, response, blob.sha256);
      return isHit(cacheStatusOf(response));
    }),
  );
  return hits.every(Boolean);
}

/** The outsider knows the digests, and also asks for the private layer under a public name. */
async function pullBesideOutsider(world: World, signal: AbortSignal): Promise<void> {
  const { random, services } = world;
  const user = random.pick(OUTSIDERS);
  const ask = await logIn(user, world, signal);
  const asOutsider = async (): Promise<void> => {
    const { sha256, blobs } = services.registry.images[PRIVATE_IMAGE]!.at(-1)!;
    const layer = `blobs/sha256:${blobs[2].sha256}`;
    const [repository, path] = random.pick([
      [PRIVATE_IMAGE, 'manifests/stable'],
      [PRIVATE_IMAGE, `manifests/sha256:${sha256}`],
      [PRIVATE_IMAGE, layer],
      [random.pick(PUBLIC_IMAGES), layer],
    ] as const);
    await checkRefusal(`${repository}/${path} for ${user}`, await ask(repository, path));
  };
  await together<unknown>([pull(PRIVATE_IMAGE, random.pick(MEMBERS), world, signal), asOutsider()]);
  await asOutsider();
}
