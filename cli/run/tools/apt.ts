import { ownProxies, type Tool } from '../tool';

const PROGRAMS = ['apt', 'apt-get'];

/** apt takes its roots from its configuration alone. It reads one extra file, so the user's own is copied in. */
export const apt: Tool = {
  commands: /^apt(?:-get)?$/,
  inspect(user) {
    const own = user.text(user.environment.APT_CONFIG);
    const parts = user.list('/etc/apt/apt.conf.d').filter((file) => /\/[\w-]+$|\.conf$/.test(file));
    const all = [own, ...user.read([...parts, '/etc/apt/apt.conf'])].join('\n');
    const settings = (key: string): RegExpExecArray[] => [
      ...all.matchAll(new RegExp(`^\\s*(Acquire::${key})\\s+"([^"]*)"`, 'gim')),
    ];
    const proxy = (scheme: string): string | undefined => settings(`${scheme}::Proxy`).at(-1)?.[2];
    const proxies = { http: proxy('http'), https: proxy('https') ?? proxy('http') };
    const roots = settings('https::(?:[\\w.-]+::)?CaInfo');
    // A proxy for apt is often a cache that takes nothing else, so it is the parent only of apt itself.
    const schemes = (['http', 'https'] as const).filter(
      (scheme) => apt.commands.test(user.program) && proxies[scheme]?.includes('://'),
    );
    return {
      roots: user.read(roots.map(([, , path]) => path)),
      proxies: schemes.flatMap((scheme) => ownProxies("apt's proxy", [proxies[scheme]], scheme)),
      connect({ url, bundle, write }) {
        if (/["\n]/.test(bundle)) return {};
        // The extra file is read first, but what is set for one program outranks the files after it.
        const overrides = [
          ...roots.map(([, key]) => `${key} "${bundle}";`),
          ...schemes.map((scheme) => `Acquire::${scheme}::Proxy "${url}";`),
        ].flatMap((line) => PROGRAMS.map((program) => `Binary::${program}::${line}`));
        const lines = [own, `Acquire::https::CaInfo "${bundle}";`, ...overrides, ''];
        return { APT_CONFIG: write('apt.conf', lines.join('\n')) };
      },
    };
  },
};
