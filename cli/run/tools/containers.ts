import { join } from 'node:path';
import type { Tool } from '../tool';

/** skopeo, podman and buildah read the common variables, and add the roots that are kept for each registry. */
export const containers: Tool = {
  commands: /^(?:skopeo|podman|buildah|docker)$/,
  inspect(user) {
    const directories = [join(user.home, '.config/containers'), '/etc/containers', '/etc/docker'];
    const files = directories
      .flatMap((directory) => user.list(join(directory, 'certs.d')))
      .flatMap((registry) => user.list(registry));
    return {
      roots: user.read(files.filter((file) => file.endsWith('.crt'))),
      connect({ write }) {
        if (user.environment.CONTAINERS_CONF_OVERRIDE || !user.which('podman')) return {};
        // podman would hand the proxy variables to containers, where that address leads nowhere.
        return { CONTAINERS_CONF_OVERRIDE: write('containers.conf', '[containers]\nhttp_proxy = false\n', 0o644) };
      },
      advice:
        user.program === 'docker'
          ? "Docker's daemon makes the requests, and does not see this command's proxy. podman and skopeo do."
          : undefined,
    };
  },
};
