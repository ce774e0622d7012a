import { digest, resource, site } from '../site';

const BUILD = `
require 'rubygems/package'
require 'zlib'
spec = Gem::Specification.new('sample', '1.0.0') do |s|
  s.summary = 'A sample'
  s.authors = ['test']
  s.files = ['payload']
end
Gem::Package.build(spec, true)
File.binwrite('sample.gemspec.rz', Zlib::Deflate.deflate(Marshal.dump(spec)))
`;

async function rubygemsOrg(workshop) {
  workshop.put({ 'build.rb': BUILD });
  await workshop.sh('ruby build.rb');
  const gem = workshop.read('sample-1.0.0.gem');
  const info = `---\n1.0.0 |checksum:${digest('sha256', gem)}\n`;
  const versions = `created_at: 2024-02-29T12:00:00Z\n---\nsample 1.0.0 ${digest('md5', info)}\n`;
  const index = (text) =>
    resource(
      text,
      {
        'content-type': 'text/plain; charset=utf-8',
        'cache-control': 'max-age=60, public',
        'repr-digest': `sha-256=:${digest('sha256', text, 'base64')}:`,
        vary: 'Accept-Encoding',
      },
      { compresses: true },
    );
  const handler = site({
    // `gem` sends a HEAD here to learn whether there is a compact index.
    '/': resource('<!DOCTYPE html>', { 'content-type': 'text/html', etag: null, 'last-modified': null }),
    '/versions': index(versions),
    '/info/sample': index(info),
    '/quick/Marshal.4.8/sample-1.0.0.gemspec.rz': resource(workshop.read('sample.gemspec.rz'), {
      'cache-control': 'max-age=31536000',
    }),
    '/gems/sample-1.0.0.gem': resource(gem, { 'cache-control': 'max-age=31536000' }),
  });
  return { 'rubygems.org': handler, 'index.rubygems.org': handler };
}

const ruby = {
  services: [rubygemsOrg],
  env: { GEM_HOME: '$HOME/gems' },
  check: 'cmp ~/gems/gems/sample-1.0.0/payload "$PUBLISHED/payload"',
};

export const rows = [
  {
    ...ruby,
    name: 'Bundler',
    files: { 'project/Gemfile': "source 'https://rubygems.org'\ngem 'sample'\n" },
    script: 'bundle install',
  },
  { ...ruby, name: 'gem', script: 'gem install --no-document sample' },
];
