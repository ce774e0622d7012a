import { createHash } from 'node:crypto';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { KiB, MiB } from '../harness/units';
import { checkAnswer, WrongAnswer } from '../load/client';
import { authorityOf } from '../load/route';
import { bytesOf, sizeOf, tagOf } from '../origins/objects';
import { type Area, AREAS, credentialsFor, type Resource, USERS } from './accounts';
import { together } from './answers';
import { GIT_LOADS } from './git/loads';
import type { SoakLoad } from './load';
import { IMAGE_LOADS } from './mirrors/image-loads';
import { MIRROR_LOADS } from './mirrors/loads';
import type { World } from './world';

const LEFT = new Error('The client left on purpose');

export const LOADS: Record<string, SoakLoad> = {
  'small hit': { weight: 45, act: ({ client, random, small }, signal) => client.get(random.pick(small), { signal }) },
  'large hit': { weight: 3, act: ({ client, random, large }, signal) => client.get(random.pick(large), { signal }) },
  'small miss': { weight: 15, act: (world, signal) => world.client.get(world.newPath('keep', 64 * KiB), { signal }) },
  'large miss': { weight: 2, act: (world, signal) => world.client.get(world.newPath('keep', 8 * MiB), { signal }) },
  uncacheable: { weight: 5, act: (world, signal) => world.client.get(world.newPath('pass', 64 * KiB), { signal }) },
  expiring: { weight: 8, act: ({ client, random, brief }, signal) => client.get(random.pick(brief), { signal }) },
  tunnel: {
    weight: 2,
    act: (world, signal) => world.tunnelClient.get(world.anyPath(), { signal, headers: { connection: 'close' } }),
  },
  crowd: { weight: 1, act: crowd },
  range: { weight: 8, act: range },
  validation: { weight: 4, act: validate },
  'version change': { weight: 2, act: changeVersion },
  upload: { weight: 2, act: upload },
  'client leaves': { weight: 2, act: leave },
  'client stalls': { weight: 0.5, act: stall },
  'package for members': { weight: 4, act: (world, signal) => visitIn('members', world, signal) },
  'signed redirect': { weight: 4, act: (world, signal) => visitIn('signed', world, signal) },
  'own page': { weight: 4, act: (world, signal) => visitIn('own', world, signal) },
  'moving redirect': { weight: 3, act: (world, signal) => visitIn('latest', world, signal) },
  'crowd of users': { weight: 1, act: crowdOfUsers },
  ...GIT_LOADS,
  ...MIRROR_LOADS,
  ...IMAGE_LOADS,
};

async function crowd(world: World, signal: AbortSignal): Promise<void> {
  const path = world.newPath('keep', 2 * MiB);
  await together(Array.from({ length: 6 }, () => world.client.get(path, { signal })));
}

function range({ client, random, large }: World, signal: AbortSignal): Promise<number> {
  const path = random.pick(large);
  const start = random.below(sizeOf(path));
  return client.get(path, { signal, range: { start, end: Math.min(sizeOf(path), start + 1 + random.below(MiB)) } });
}

async function validate(world: World, signal: AbortSignal): Promise<void> {
  const path = world.anyPath();
  const tag = tagOf(world.origin.versionOf(path));
  const response = await world.client.send(path, {
    signal,
    headers: { 'if-none-match': tag, 'cache-control': 'max-age=0' },
  });
  if (response.statusCode !== 304) return void (await checkAnswer(path, response));
  response.resume();
  if (response.headers.etag !== tag) throw new WrongAnswer(`${path}: a 304 with ${response.headers.etag} for ${tag}`);
}

async function changeVersion(world: World, signal: AbortSignal): Promise<void> {
  const path = world.anyPath();
  world.origin.change(path);
  const current = world.origin.versionOf(path);
  const received = await world.client.get(path, { signal, headers: { 'cache-control': 'no-cache' } });
  if (received < current) throw new WrongAnswer(`${path}: no-cache gave version ${received} when ${current} was out`);
}

/** To a stored URL, so that it invalidates an entry too. */
async function upload(world: World, signal: AbortSignal): Promise<void> {
  const body = bytesOf(world.newPath('pass', MiB), 1);
  const response = await world.client.send(world.anyPath(), { signal, upload: body });
  const answer = await text(response);
  if (response.statusCode !== 200) throw new Error(`status ${response.statusCode}`);
  if (answer !== createHash('sha256').update(body).digest('hex')) throw new WrongAnswer('an upload arrived changed');
}

async function leave({ client, random, large }: World, signal: AbortSignal): Promise<void> {
  const path = random.pick(large);
  const wanted = random.below(sizeOf(path));
  const onChunk = (_chunk: Buffer, received: number): void => {
    if (received > wanted) throw LEFT;
  };
  await client.get(path, { signal, onChunk }).catch((error) => {
    if (error !== LEFT) throw error;
  });
}

function stall({ client, random, large }: World, signal: AbortSignal): Promise<number> {
  let pause: Promise<void> | undefined;
  return client.get(random.pick(large), { signal, onChunk: () => (pause ??= sleep(random.below(3000))) });
}

function visitIn(area: Area, world: World, signal: AbortSignal): Promise<void> {
  const { accounts, random } = world;
  const resource = random.pick(accounts.resources[area]);
  if (area === 'latest' && random.below(4) === 0) resource.moves++;
  return visit(resource, random.pick(USERS), world, signal);
}

/** Every user at once, for a URL that has just been purged. */
async function crowdOfUsers(world: World, signal: AbortSignal): Promise<void> {
  const { accounts, random, proxy, client } = world;
  const resource = random.pick(random.pick(Object.values(accounts.resources)));
  await proxy.api(`/api/entries?url=http://${authorityOf(client.route)}${resource.path}`, 'DELETE');
  await together(USERS.map((user) => visit(resource, user, world, signal)));
}

/** An object's bytes name its path, and the path says whose it is. */
async function visit(resource: Resource, user: string, { client, random }: World, signal: AbortSignal): Promise<void> {
  const { query, headers } = credentialsFor(resource, user);
  const { objectFor } = AREAS[resource.area];
  const object = objectFor(resource, user, resource.moves);
  const start = random.below(sizeOf(resource.object));
  const ask = { signal, headers, ...(random.below(4) === 0 && { range: { start, end: sizeOf(resource.object) } }) };
  const response = await client.send(resource.path + query, ask);
  const named = response.headers['x-object'];
  const wrong = (what: string): WrongAnswer => {
    response.destroy();
    return new WrongAnswer(`${resource.path}: ${user} got ${what} (${String(response.headers['cache-status'])})`);
  };
  if (!object) {
    if (response.statusCode! < 400) throw wrong(`status ${response.statusCode} in place of a refusal`);
    response.resume();
    if (response.statusCode !== 401) throw new Error(`status ${response.statusCode}`);
    return;
  }
  // An origin that fails lets an earlier target stand in, so any target so far is right, but only as a whole.
  const moves = Array.from({ length: resource.moves + 1 }, (_, count) => count);
  const allowed = moves.map((count) => objectFor(resource, user, count));
  if (named !== undefined && !allowed.includes(String(named))) throw wrong(`${String(named)} in place of ${object}`);
  await checkAnswer(String(named ?? object), response, ask);
}
