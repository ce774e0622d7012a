import { dockerHub, openRegistry, OWNER, PRIVATE_IMAGE, PUBLIC_IMAGE } from '../docker-hub';
import { printed } from '../stage';

const HUB = { mirrors: ['oci'] };
const refusal = /denied|unauthorized|504/;

const skopeo = (source) => ({
  script: `skopeo copy ${source} dir:image`,
  check: 'for blob in image/*; do tar xzf "$blob" 2>/dev/null || true; done; cmp payload "$PUBLISHED/payload"',
});

const podman = (image) => ({
  script: `${printed('podman')} >~/mirrors.conf
    CONTAINERS_REGISTRIES_CONF=~/mirrors.conf \\
      podman --root ~/storage --runroot ~/run --tmpdir ~/tmp --storage-driver vfs pull ${image}`,
  check: 'cmp ~/storage/vfs/dir/*/payload "$PUBLISHED/payload"',
});

/** With a daemon of its own, which keeps everything in the home directory. */
const ctr = (mirror, image, flags = '', moreHosts = '') => ({
  files: {
    'more-hosts.toml': moreHosts,
    'containerd.toml': `version = 2
      root = "$HOME/containerd"
      state = "$HOME/state"
      disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
      grpc.address = "$HOME/c.sock"`,
  },
  script: `hosts=~/hosts/${image.split('/')[0]}; mkdir -p $hosts
    ${printed('containerd', mirror)} >$hosts/hosts.toml
    cat ~/more-hosts.toml >>$hosts/hosts.toml
    containerd --config ~/containerd.toml >~/containerd.log 2>&1 & daemon=$!
    trap 'kill $daemon; wait $daemon' EXIT
    until grep -q booted ~/containerd.log; do kill -0 $daemon || { cat ~/containerd.log; exit 1; }; sleep 0.02; done
    ctr --address ~/c.sock images pull --snapshotter native --hosts-dir ~/hosts ${flags} ${image}:latest`,
  check: 'cmp ~/containerd/*.native/snapshots/*/payload "$PUBLISHED/payload"',
});

/** With one login for the proxy, and another for the registry. */
const ctrAs = (login) =>
  ctr(
    'docker.io',
    `docker.io/${PRIVATE_IMAGE}`,
    `--user ${login}`,
    `header.Proxy-Authorization = "Basic ${btoa('node:secret')}"`,
  );

async function proxyUsers(workshop) {
  await workshop.sh('htpasswd -cbB users node secret');
  return {};
}

async function mirrorCertificate(workshop) {
  await workshop.sh(`mkdir trusted
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mirror \\
      -addext subjectAltName=DNS:mirror.example.test -keyout mirror.key -out trusted/mirror.crt`);
  return {};
}

/** As Docker asks a mirror: with no registry named, and over TLS. */
const asDocker = (login) =>
  skopeo(`--src-cert-dir "$PUBLISHED/trusted" --src-creds ${login} docker://mirror.example.test:3128/${PRIVATE_IMAGE}`);

const ownImages = [
  skopeo('--src-tls-verify=false docker://mirror.example.test:3128/own/for-skopeo'),
  podman('registry.example.test/for-podman'),
  ctr('own', 'registry.example.test/for-ctr'),
];

export const rows = [
  {
    name: 'skopeo, podman and ctr, from a mirror of an open registry',
    services: [openRegistry(['for-skopeo', 'for-podman', 'for-ctr'])],
    serve: { mirrors: { own: { kind: 'oci', origin: 'https://registry.example.test' } } },
    files: ownImages.at(-1).files,
    script: ownImages.map(({ script }) => script).join('\n'),
    check: ownImages.map(({ check }) => check).join('\n'),
  },
  {
    ...ctrAs(OWNER),
    name: 'ctr, a private image from a mirror with users',
    services: [dockerHub, proxyUsers],
    serve: { ...HUB, access: { users: '../published/users' } },
    strangers: [],
  },
  {
    ...asDocker(OWNER),
    name: 'skopeo, a private image from a mirror with TLS',
    services: [dockerHub, mirrorCertificate],
    serve: { ...HUB, tls: { cert: '../published/trusted/mirror.crt', key: '../published/mirror.key' } },
    strangers: [{ ...asDocker('owner:a-guess'), refusal }],
  },
  { ...podman(`docker.io/${PUBLIC_IMAGE}`), name: 'podman, from a mirror', services: [dockerHub], serve: HUB },
];
