import { execFile } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { git, GIT_ENVIRONMENT } from '../../git/repository';
import { WrongAnswer } from '../../load/client';
import { secretOf } from '../accounts';
import type { World } from '../world';
import type { Project } from './host';

/** The trace is where git shows the Cache-Status of each answer. */
const ENVIRONMENT = { ...GIT_ENVIRONMENT, GIT_TERMINAL_PROMPT: '0', GIT_TRACE_CURL: '1', GIT_TRACE_CURL_NO_DATA: '1' };
const TRACE_LINE = /^\d\d:\d\d:\d\d\.\d+ .*\n/gm;
const REFUSED = /returned error: 40[13]|HTTP 40[13]|Authentication failed|could not read Username/;
/** Not "bad pack header": git also says that of a transfer that broke before the header. */
const DAMAGED = /inflate|corrupt|bad object|necessary objects|unresolved delta|bad line length|bad band/;
/** What git says when a transfer breaks, or a force-push takes the commit that it was about to ask for. */
const BROKEN =
  /(?:error:|HTTP) 5\d\d|transfer closed|Recv failure|Send failure|Empty reply|Failed to connect|not our ref/;

/** The origin's refusal, which is the right answer for some users. */
export class Refusal extends WrongAnswer {}

/** A bare clone, made and updated by the real git through the proxy. */
export class Clone {
  private constructor(
    private readonly world: World,
    private readonly project: Project,
    private readonly user: string,
    private readonly version: number,
    private readonly signal: AbortSignal,
    readonly directory: string,
  ) {}

  static async use<Result>(
    { world, project, user, version, signal }: Visit,
    work: (clone: Clone) => Promise<Result>,
  ): Promise<Result> {
    const directory = await mkdtemp(join(world.directory, 'clone-'));
    try {
      return await work(new Clone(world, project, user, version, signal, directory));
    } finally {
      await rm(directory, { recursive: true, force: true, maxRetries: 3 });
    }
  }

  /** Resolves to the Cache-Status of the pack. It may hold nothing that a force-push has removed. */
  create(...flags: string[]): Promise<string> {
    return this.transfer(['clone', '--quiet', '--bare', '--template=', ...flags, this.url, '.'], '--unreachable');
  }

  fetch(): Promise<string> {
    return this.transfer(['fetch', '--quiet', '--no-auto-gc', this.url, '+main:main'], '--no-dangling');
  }

  private get url(): string {
    const { project, user } = this;
    return user === 'guest' ? project.url : project.url.replace('//', `//${user}:${secretOf(user)}@`);
  }

  private async transfer(words: string[], fsckFlag: string): Promise<string> {
    const { world, project, user, version, directory, signal } = this;
    const what = `${words[0]} of ${project.url} by ${user}, version ${version}`;
    const oldest = project.tips.length - 1;
    const settings = ['-c', `http.proxy=${world.proxyUrl}`, '-c', `protocol.version=${version}`];
    const options = { cwd: directory, env: ENVIRONMENT, signal };
    const { stderr } = await promisify(execFile)('git', [...settings, ...words], options).catch(
      (error: Error & { stderr?: string }) => {
        throw signal.aborted ? error : failureIn(what, error.stderr || error.message, user);
      },
    );
    const cacheStatus = [...stderr.matchAll(/Recv header: Cache-Status: (.*)/gi)].at(-1)?.[1] ?? '';
    const wrong = (fault: string): WrongAnswer => new WrongAnswer(`${what}: ${fault.slice(0, 500)} (${cacheStatus})`);
    const inspect = (...args: string[]): Promise<string> =>
      git(directory, args).catch((error: Error) => Promise.reject(wrong(error.message)));
    const tip = await inspect('rev-parse', 'main');
    await project.pushing;
    if (!project.tips.includes(tip, oldest)) throw wrong(`${tip} was not the tip at any time during it`);
    const findings = await inspect('fsck', '--strict', fsckFlag);
    if (findings) throw wrong(findings);
    return cacheStatus;
  }
}

export interface Visit {
  world: World;
  project: Project;
  user: string;
  /** Of git's protocol. */
  version: number;
  signal: AbortSignal;
}

/** A failure counts as wrong unless git names a cause that a fault explains. */
function failureIn(what: string, output: string, user: string): Error {
  const messages = output.replace(TRACE_LINE, '').trim();
  if (REFUSED.test(messages)) {
    // git also says that a login failed if the connection breaks between the 401 and the answer to the login.
    const lastExchange = output.split(/Send header: (?:GET|POST) /).at(-1)!;
    const isLoginShown = user === 'guest' || lastExchange.includes('Send header: Authorization');
    const isRefused = isLoginShown && /Recv header: HTTP\/1.1 40[13]/.test(lastExchange);
    return isRefused ? new Refusal(`${what}: ${messages}`) : new Error('git: cut off while logging in');
  }
  const cause = DAMAGED.test(messages) ? undefined : BROKEN.exec(messages)?.[0];
  return cause ? new Error(`git: ${cause}`) : new WrongAnswer(`${what}: ${messages}`);
}
