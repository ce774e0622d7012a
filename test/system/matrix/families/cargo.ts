import { digest, resource, site } from '../site';
import { PAYLOAD, printed } from '../stage';

const manifest = (name) => `[package]\nname = "${name}"\nversion = "1.0.0"\nedition = "2021"\n`;

async function cratesIo(workshop) {
  workshop.put({
    'sample-1.0.0/Cargo.toml': manifest('sample'),
    'sample-1.0.0/src/lib.rs': '',
    'sample-1.0.0/payload': PAYLOAD,
  });
  await workshop.sh('tar czf sample.crate sample-1.0.0');
  const crate = workshop.read('sample.crate');
  const entry = {
    name: 'sample',
    vers: '1.0.0',
    deps: [],
    cksum: digest('sha256', crate),
    features: {},
    yanked: false,
  };
  const index = (content) =>
    resource(content, { 'cache-control': 'public,max-age=600', vary: 'Accept-Encoding' }, { compresses: true });
  return {
    'index.crates.io': site({
      '/config.json': index({ dl: 'https://static.crates.io/crates', api: 'https://crates.io' }),
      '/sa/mp/sample': index(`${JSON.stringify(entry)}\n`),
    }),
    'static.crates.io': site({
      '/crates/sample/1.0.0/download': resource(crate, { 'cache-control': 'public,max-age=31536000,immutable' }),
    }),
  };
}

const cargo = {
  name: 'cargo',
  services: [cratesIo],
  files: { 'project/Cargo.toml': `${manifest('project')}\n[dependencies]\nsample = "1"\n`, 'project/src/lib.rs': '' },
  script: 'cargo fetch',
  check: 'cmp ~/.cargo/registry/src/*/sample-1.0.0/payload "$PUBLISHED/payload"',
};

const LOGIN = 'ann:secret';

export const rows = [
  cargo,
  {
    ...cargo,
    name: 'cargo, from a mirror that wants a login',
    serve: { mirrors: ['cargo'], access: { users: 'users' } },
    files: { ...cargo.files, users: `ann:{SHA}${digest('sha1', 'secret', 'base64')}` },
    env: {
      CARGO_REGISTRIES_CARGO_MIRROR_TOKEN: `Basic ${btoa(LOGIN)}`,
      CARGO_REGISTRY_GLOBAL_CREDENTIAL_PROVIDERS: 'cargo:token',
    },
    script: `mkdir ~/.cargo\n${printed('cargo')} > ~/.cargo/config.toml\ncargo fetch`,
    check: `${cargo.check}\ngrep -q 'source = "registry+https://github.com/rust-lang/crates.io-index"' Cargo.lock`,
  },
];
