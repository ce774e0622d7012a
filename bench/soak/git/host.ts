import type { IncomingMessage } from 'node:http';
import { join } from 'node:path';
import { buffer, json } from 'node:stream/consumers';
import { Repository } from '../../git/repository';
import { askBackend } from '../../git/server';
import { MiB } from '../../harness/units';
import { MEMBERS, userOf } from '../accounts';
import { type Page, type Site, urlOf } from '../site';
import type { Storage, StoredObject } from '../storage';

export const LFS_TYPE = 'application/vnd.git-lfs+json';
const FIRST_COMMITS = 20;
/** Going back to the first commits keeps a clone as cheap in the last minute as in the first. */
const FORCE_PUSH_EVERY = 25;

export type Visibility = 'public' | 'private';

/** A repository, and the record of what its branch has pointed at. */
export class Project {
  readonly tips: string[] = [];
  readonly lfsObjects: StoredObject[] = [];
  /** Once this is over, `tips` has every commit that a client can have seen. */
  pushing: Promise<void> = Promise.resolve();

  constructor(
    readonly url: string,
    private readonly repository: Repository,
  ) {}

  async create(): Promise<void> {
    await this.repository.create(FIRST_COMMITS, MiB);
    this.tips.push(await this.repository.tip());
  }

  push(): Promise<void> {
    return (this.pushing = this.pushing.then(async () => {
      const isForced = this.tips.length % FORCE_PUSH_EVERY === 0;
      if (isForced) await this.repository.prune();
      await this.repository.addSmallCommit(isForced ? this.tips[0] : undefined);
      this.tips.push(await this.repository.tip());
    }));
  }
}

/** `git http-backend` and an LFS server, with a public repository and one for members. */
export class GitHost {
  readonly projects: Record<Visibility, Project>;

  private constructor(
    site: Site,
    readonly storage: Storage,
    private readonly root: string,
  ) {
    const project = (name: Visibility, seed: number): Project =>
      new Project(`${urlOf(site)}/${name}.git`, new Repository(join(root, `${name}.git`), seed));
    this.projects = { public: project('public', 1), private: project('private', 2) };
    site.pageFor = (request) => this.pageFor(request);
  }

  static async start(site: Site, storage: Storage, directory: string): Promise<GitHost> {
    const host = new GitHost(site, storage, join(directory, 'repositories'));
    for (const project of Object.values(host.projects)) await project.create();
    return host;
  }

  private async pageFor(request: IncomingMessage): Promise<Page> {
    const [, name, path] = /^\/(public|private)\.git\/(.*)/.exec(request.url!) ?? [];
    if (!path) return { status: 404 };
    const user = userOf(request);
    if (name === 'private' && !MEMBERS.includes(user)) {
      if (user === 'guest') return { status: 401, fields: { 'www-authenticate': 'Basic realm="git"' } };
      // eve may list the refs, so that her git goes on to ask for a pack that members have had.
      if (!path.startsWith('info/refs')) return { status: 403 };
    }
    if (path === 'info/lfs/objects/batch') return this.batch(this.projects[name as Visibility], request);
    if (path.startsWith('info/lfs/')) return { status: 404 };
    const { body, ...head } = await askBackend(this.root, request);
    return { ...head, body: await buffer(body) };
  }

  private async batch({ lfsObjects }: Project, request: IncomingMessage): Promise<Page> {
    const asked = (await json(request)) as { objects: { oid: string; size: number }[] };
    const objects = asked.objects.map(({ oid, size }) => {
      const object = lfsObjects.findLast(({ sha256 }) => sha256 === oid);
      if (!object) return { oid, size, error: { code: 404, message: 'No such object' } };
      return { oid, size, actions: { download: { href: this.storage.signedUrl(object), expires_in: 300 } } };
    });
    return { status: 200, fields: { 'content-type': LFS_TYPE }, body: JSON.stringify({ transfer: 'basic', objects }) };
  }
}
