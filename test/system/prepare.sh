#!/usr/bin/env bash
# Installs what `npm run test:system` needs on Debian or Ubuntu, and fetches the .deb files that its local
# repository serves.
set -euo pipefail
cd "$(dirname "$0")"
sudo=$([ "$(id -u)" = 0 ] || echo sudo)

npm ci --prefix matrix/tools --ignore-scripts --no-bin-links --no-audit --no-fund --loglevel error &
npm=$!

$sudo apt-get update -qq
# Debian 12's `cargo` is too old for the sparse index.
cargo=$(command -v cargo >/dev/null || { apt-cache show cargo-web >/dev/null 2>&1 && echo cargo-web; } || echo cargo)
DEBIAN_FRONTEND=noninteractive $sudo apt-get install -y -qq --no-install-recommends \
  aria2 apache2-utils ca-certificates chromium curl dpkg-dev ffmpeg fonts-dejavu-core git git-lfs openssl \
  python3-pip python3-pip-whl python3-setuptools-whl redis-server wget \
  composer containerd createrepo-c dnf docker-registry golang-go gradle iproute2 maven microsocks \
  pacman-package-manager podman python3-poetry rpm ruby-bundler skopeo unzip zip $cargo >/dev/null
wait $npm

mkdir -p debs
cd debs
[ -n "$(ls)" ] || apt-get download -qq hello tree
