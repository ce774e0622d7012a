import { digest, resource, site } from '../site';
import { PAYLOAD } from '../stage';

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

export const rows = [
  {
    name: 'cargo',
    services: [cratesIo],
    files: { 'project/Cargo.toml': `${manifest('project')}\n[dependencies]\nsample = "1"\n`, 'project/src/lib.rs': '' },
    script: 'cargo fetch',
    check: 'cmp ~/.cargo/registry/src/*/sample-1.0.0/payload "$PUBLISHED/payload"',
  },
];
