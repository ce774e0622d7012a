import { ConfigError } from '../../config/validate';
import type { Settings } from '../../config/schema';
import { systemRoots } from '../../proxy/upstream/dialer/roots';
import type { Inherited } from '../../proxy/upstream/dialer/route';
import { rootsOf } from './environment';
import { canBeParent, noProxyOf, parentsOf } from './parents';
import type { Setup } from './tool';
import { TOOLS } from './tools';
import { common } from './tools/common';
import type { User } from './user';

export interface Plan {
  readonly setups: readonly Setup[];
  readonly inherited: Inherited;
  readonly advice: readonly string[];
}

/** What the proxy takes over from the tools, and how to point them at it. */
export async function planFor(user: User, { upstream, cache }: Settings): Promise<Plan> {
  const needsParent = upstream.proxy === null && !cache.offline;
  // Where the user's proxies differ, that of the command itself counts, and then that of the environment.
  const own = TOOLS.filter(({ commands }) => commands.test(user.program));
  const setups: Setup[] = [];
  const advice: string[] = [];
  const tools = [...new Set([...own, common, ...TOOLS])];
  const [system, ...found] = await Promise.all([systemRoots({}), ...tools.map(async (tool) => tool.inspect(user))]);
  for (const [index, tool] of tools.entries()) {
    const setup = found[index]!;
    if (setup.advice) advice.push(setup.advice);
    const unusable = needsParent ? setup.proxies?.find((proxy) => !canBeParent(proxy.url)) : undefined;
    if (!unusable) {
      setups.push(setup);
      continue;
    }
    const problem = `${unusable.source}: only an http://, https://, socks5:// or socks5h:// proxy can be the parent`;
    if (tool === common) throw new ConfigError(`${problem}; unset it or set upstream.proxy.`);
    advice.push(`${problem}, so that tool keeps its own and is not cached.`);
    // Its relatives still come through, and need the roots.
    setups.push({ roots: setup.roots, connect: (proxy) => setup.connect?.({ ...proxy, url: unusable.url }) });
  }
  const parents = needsParent ? parentsOf(setups.flatMap(({ proxies = [] }) => proxies)) : [];
  return { setups, advice, inherited: { roots: rootsOf(system, setups), parents, noProxy: noProxyOf(user) } };
}
