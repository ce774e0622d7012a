import { dockerHub, NEIGHBOUR, OWNER, PRIVATE_IMAGE, PUBLIC_IMAGE } from '../docker-hub';

const login = (credentials) => ({
  '.docker/config.json': { auths: { 'docker.io': { auth: Buffer.from(credentials).toString('base64') } } },
});

const skopeo = (image) => ({
  services: [dockerHub],
  script: `skopeo copy docker://docker.io/${image} dir:image`,
  check: 'for blob in image/*; do tar xzf "$blob" 2>/dev/null || true; done; cmp payload "$PUBLISHED/payload"',
});

const refusal = /denied|unauthorized|504/;

export const rows = [
  { ...skopeo(PUBLIC_IMAGE), name: 'skopeo' },
  {
    ...skopeo(PRIVATE_IMAGE),
    name: 'skopeo, a private image',
    files: login(OWNER),
    strangers: [
      { files: login(NEIGHBOUR), refusal },
      { files: login('owner:a-guess'), refusal },
      { files: {}, refusal },
    ],
  },
  {
    name: 'podman',
    services: [dockerHub],
    script: `podman --root ~/storage --runroot ~/run --tmpdir ~/tmp --storage-driver vfs pull docker.io/${PUBLIC_IMAGE}`,
    check: 'cmp ~/storage/vfs/dir/*/payload "$PUBLISHED/payload"',
  },
];
