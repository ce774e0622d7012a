import { cp } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { MiB } from '../../harness/units';
import { WrongAnswer } from '../../load/client';
import { loginOf, MEMBERS, OUTSIDERS, USERS } from '../accounts';
import { bodyOf, cacheStatusOf, checkDigest, checkRefusal, expectStatus, isHit, parsed, together } from '../answers';
import type { SoakLoad } from '../load';
import type { StoredObject } from '../storage';
import type { World } from '../world';
import { Clone, Refusal, type Visit } from './clone';
import { LFS_TYPE, type Visibility } from './host';

const LFS_OBJECTS_IN_USE = 4;

interface Batch {
  objects: { actions?: { download?: { href: string; header?: Record<string, string> } } }[];
}

/** The weights are low because each of these starts a dozen processes. */
export const GIT_LOADS: Record<string, SoakLoad> = {
  'git clone (public)': { weight: 0.3, mustHit: true, act: (...on) => cloneTwice(visitTo('public', ...on)) },
  'git clone (private)': { weight: 0.3, mustHit: true, act: (...on) => cloneTwice(visitTo('private', ...on)) },
  'git clone (shallow)': { weight: 0.15, mustHit: true, act: (...on) => cloneTwice(anyVisit(...on), '--depth=1') },
  'git clone after a push': { weight: 0.2, mustHit: true, act: (...on) => cloneAfterPush(anyVisit(...on)) },
  'git fetch': { weight: 0.15, mustHit: true, act: (...on) => fetchTwice(anyVisit(...on)) },
  'git outsider': { weight: 0.15, act: (...on) => cloneBesideOutsiders(visitTo('private', ...on)) },
  'git client leaves': { weight: 0.1, act: (...on) => leave(anyVisit(...on)) },
  'LFS object (public)': { weight: 0.7, mustHit: true, act: (...on) => pullObject(visitTo('public', ...on)) },
  'LFS object (private)': { weight: 0.7, mustHit: true, act: (...on) => pullObject(visitTo('private', ...on)) },
  'LFS outsider': { weight: 0.3, act: (...on) => pullAsOutsider(visitTo('private', ...on)) },
};

function visitTo(name: Visibility, world: World, signal: AbortSignal): Visit {
  const { random, services } = world;
  const user = random.pick(name === 'public' ? USERS : MEMBERS);
  return { world, signal, project: services.git.projects[name], user, version: random.pick([0, 2, 2]) };
}

function anyVisit(world: World, signal: AbortSignal): Visit {
  return visitTo(world.random.pick(['public', 'private']), world, signal);
}

function clone(visit: Visit, ...flags: string[]): Promise<string> {
  return Clone.use(visit, (made) => made.create(...flags));
}

/** Pushes come so often that a clone on its own would seldom find its pack stored. */
async function cloneTwice(visit: Visit, ...flags: string[]): Promise<boolean> {
  if (isHit(await clone(visit, ...flags))) return true;
  return isHit(await clone({ ...visit, user: visit.world.random.pick(MEMBERS) }, ...flags));
}

async function cloneAfterPush(visit: Visit): Promise<boolean> {
  await visit.project.push();
  return (await clone(visit)).includes('detail=assembled');
}

/** Two copies of one clone, so that the second asks for what the first did. */
function fetchTwice(visit: Visit): Promise<boolean> {
  return Clone.use(visit, async (first) => {
    await first.create();
    return Clone.use(visit, async (second) => {
      await cp(first.directory, second.directory, { recursive: true });
      await visit.project.push();
      await first.fetch();
      return isHit(await second.fetch());
    });
  });
}

/** Outsiders ask for a member's pack while it is on its way, and again when it is stored. */
async function cloneBesideOutsiders(visit: Visit): Promise<void> {
  const user = visit.world.random.pick(OUTSIDERS);
  const asOutsider = async (): Promise<void> => {
    await checkRefusal(`${user}'s request for a private pack`, await askForPack({ ...visit, user }));
    try {
      await clone({ ...visit, user });
    } catch (error) {
      if (error instanceof Refusal) return;
      throw error;
    }
    throw new WrongAnswer(`${user} cloned the private repository`);
  };
  await together<unknown>([clone(visit), asOutsider()]);
  await asOutsider();
}

/** While the proxy's own git is still writing the pack. */
async function leave(visit: Visit): Promise<void> {
  await visit.project.push();
  const response = await askForPack(visit);
  expectStatus('a request for a pack', response, 200);
  response.destroy();
}

/** The last request of a clone, without the listing at which git itself would stop. */
function askForPack({ world, project, user, signal }: Visit): Promise<IncomingMessage> {
  const packets = (...lines: string[]): string =>
    lines.map((line) => `${(line.length + 5).toString(16).padStart(4, '0')}${line}\n`).join('');
  const wanted = packets('thin-pack', 'no-progress', 'ofs-delta', `want ${project.tips.at(-1)}`, 'done');
  const body = `${packets('command=fetch', 'object-format=sha1')}0001${wanted}0000`;
  const type = 'application/x-git-upload-pack-request';
  const headers = { ...loginOf(user), 'content-type': type, 'git-protocol': 'version=2' };
  return world.send(`${project.url}/git-upload-pack`, { method: 'POST', headers, signal }, body);
}

function lfsObjectFor({ world: { random, services }, project: { lfsObjects } }: Visit): StoredObject {
  if (lfsObjects.length === 0 || random.below(4) === 0) lfsObjects.push(services.git.storage.add(MiB));
  return random.pick(lfsObjects.slice(-LFS_OBJECTS_IN_USE));
}

function askForBatch({ world, project, user, signal }: Visit, object: StoredObject): Promise<IncomingMessage> {
  const objects = [{ oid: object.sha256, size: object.size }];
  const body = JSON.stringify({ operation: 'download', transfers: ['basic'], objects });
  const headers = { ...loginOf(user), 'content-type': LFS_TYPE, accept: LFS_TYPE };
  return world.send(`${project.url}/info/lfs/objects/batch`, { method: 'POST', headers, signal }, body);
}

/** The requests of git-lfs, which itself uses no proxy for a loopback address. */
async function pullObject(visit: Visit): Promise<boolean> {
  const { world, project, user, signal } = visit;
  const object = lfsObjectFor(visit);
  const what = `LFS object ${object.sha256} of ${project.url} for ${user}`;
  const batch = parsed<Batch>(what, await bodyOf(what, await askForBatch(visit, object)));
  const download = batch.objects[0]?.actions?.download;
  if (!download?.href.startsWith(`${project.url}/`)) throw new WrongAnswer(`${what}: ${JSON.stringify(batch)}`);
  const response = await world.send(download.href, { headers: download.header, signal });
  await checkDigest(what, response, object.sha256);
  return isHit(cacheStatusOf(response));
}

async function pullAsOutsider(visit: Visit): Promise<void> {
  const { world, project, signal } = visit;
  const [user, object] = [world.random.pick(OUTSIDERS), lfsObjectFor(visit)];
  const what = `private LFS object ${object.sha256} for ${user}`;
  await checkRefusal(what, await askForBatch({ ...visit, user }, object));
  const url = `${project.url}/info/lfs/objects/ngcache/${object.sha256}`;
  await checkRefusal(what, await world.send(url, { headers: loginOf(user), signal }));
}
