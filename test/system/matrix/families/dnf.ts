import { join } from 'node:path';
import { digest, directory, resource, site } from '../site';

const SPEC = `Name: sample
Version: 1.0
Release: 1
Summary: A sample
License: MIT
BuildArch: noarch
%description
%install
install -D -m 644 $HOME/payload %{buildroot}/payload
%files
/payload
`;

const RELEASE = '/pub/fedora/linux/releases/40/Everything/x86_64/os';

/** A metalink that names one mirror, which sends validators and no lifetime. */
async function fedora(workshop) {
  workshop.put({ 'sample.spec': SPEC });
  await workshop.sh(`
    rpmbuild --quiet -bb --define "_rpmdir $PWD" sample.spec
    mkdir -p os/Packages/s && mv noarch/*.rpm os/Packages/s && createrepo_c --quiet os`);
  const index = workshop.read('os/repodata/repomd.xml');
  const metalink = `<?xml version="1.0" encoding="utf-8"?>
<metalink version="3.0" xmlns="http://www.metalinker.org/"><files><file name="repomd.xml">
<size>${index.length}</size><verification><hash type="sha256">${digest('sha256', index)}</hash></verification>
<resources><url protocol="https" type="https">https://dl.fedoraproject.org${RELEASE}/repodata/repomd.xml</url></resources>
</file></files></metalink>`;
  const generated = { 'content-type': 'application/metalink+xml', etag: null, 'last-modified': null };
  return {
    'mirrors.fedoraproject.org': site({ '/metalink': resource(metalink, generated, { isRefetched: true }) }),
    'dl.fedoraproject.org': site(directory(join(workshop.directory, 'os'), RELEASE)),
  };
}

const SETTINGS = `[main]
reposdir=$HOME/none
gpgcheck=0

[fedora]
name=Fedora
metalink=https://mirrors.fedoraproject.org/metalink?repo=fedora-40&arch=x86_64
`;

export const rows = [
  {
    name: 'dnf',
    services: [fedora],
    files: { 'dnf.conf': SETTINGS },
    script: 'dnf --config ~/dnf.conf --installroot "$PWD" --releasever 40 --assumeyes install sample',
    check: 'cmp payload "$PUBLISHED/payload"',
  },
];
