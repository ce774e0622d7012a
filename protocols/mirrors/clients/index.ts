import type { Settings } from '../../../config/schema';
import type { MirrorClient, Snippet } from './client';
import { containerd, docker, podman } from './containers';
import { apt, curl, go, gradle, maven } from './files';
import { cargo, npm, pip, uv, yarn } from './packages';

export const MIRROR_CLIENTS: readonly MirrorClient[] = [
  npm,
  yarn,
  pip,
  uv,
  cargo,
  go,
  maven,
  gradle,
  apt,
  podman,
  containerd,
  docker,
  curl,
];

export interface MirrorSetup {
  readonly mirrors: { name: string; kind: string; url: string; origin: string }[];
  readonly clients: (Snippet & { client: string; title: string })[];
}

/** What the command and the dashboard show: the mirrors, and how to point each tool at them. It holds no login. */
export function mirrorSetup(settings: Settings['mirrors'], base: URL): MirrorSetup {
  const mirrors = Object.entries(settings).map(([name, mirror]) => ({ ...mirror, name }));
  return {
    mirrors: mirrors.map(({ name, kind, origin }) => ({
      name,
      kind,
      url: `${base.origin}${kind === 'oci' ? '/v2' : ''}/${name}/`,
      origin,
    })),
    clients: MIRROR_CLIENTS.flatMap(({ id, title, snippets }) =>
      snippets(mirrors, base).map((snippet) => ({ client: id, title, ...snippet })),
    ),
  };
}
