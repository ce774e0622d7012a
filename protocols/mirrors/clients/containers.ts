import type { Mirror } from '../../../proxy/mirrors/contract';
import { isPlain, type MirrorClient, ofKind, perMirror, textOf } from './client';

export const podman: MirrorClient = {
  id: 'podman',
  title: 'podman, skopeo and CRI-O',
  snippets(mirrors, base) {
    const own = mirrors.filter(ofKind('oci'));
    const entries = own.map((mirror) =>
      textOf([
        '[[registry]]',
        `location = "${registryOf(mirror)}${namespaceOf(mirror)}"`,
        '[[registry.mirror]]',
        `location = "${base.host}/${mirror.name}"`,
        isPlain(base) && 'insecure = true',
      ]),
    );
    const place = '/etc/containers/registries.conf.d/mirrors.conf';
    return own.length === 0 ? [] : [{ mirrors: own.map(({ name }) => name), place, text: entries.join('\n\n') }];
  },
};

export const containerd: MirrorClient = {
  id: 'containerd',
  title: 'containerd and Kubernetes nodes',
  snippets: perMirror(
    ofKind('oci'),
    (mirror) => `/etc/containerd/certs.d/${registryOf(mirror)}/hosts.toml`,
    (_, base, { origin }) => [
      `server = "${new URL(origin).origin}"`,
      '',
      `[host."${base.origin}"]`,
      'capabilities = ["pull", "resolve"]',
    ],
  ),
};

/** Docker asks a mirror only for the images of Docker Hub. */
export const docker: MirrorClient = {
  id: 'docker',
  title: 'Docker',
  snippets: perMirror(
    (mirror) => mirror.kind === 'oci' && registryOf(mirror) === 'docker.io',
    '/etc/docker/daemon.json',
    (_, base) => {
      const insecure = isPlain(base) ? [base.host] : undefined;
      return [JSON.stringify({ 'registry-mirrors': [base.origin], 'insecure-registries': insecure }, null, 2)];
    },
  ),
};

/** The registry as the names of images spell it. */
function registryOf({ name, origin }: Mirror): string {
  const { host } = new URL(origin);
  return name === 'docker.io' || /^(?:registry-1|index)\.docker\.io$/.test(host) ? 'docker.io' : host;
}

/** The part of that registry which the mirror has. */
function namespaceOf({ name, origin }: Mirror): string {
  return name === 'docker.io' ? '' : new URL(origin).pathname.replace(/\/$/, '');
}
