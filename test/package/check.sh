#!/usr/bin/env bash
# Installs the package outside the checkout, from a tarball and from a git URL, and uses it on each supported Node.
# It checks what is committed.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

new_project() {
  mkdir "$work/$1" && cd "$work/$1"
  echo '{ "private": true, "allowScripts": { "better-sqlite3": true } }' >package.json
  cp "$root"/test/package/*.mts .
}

# Compiling SQLite again would take minutes and prove nothing new, so the checkout's binary stands in for a prebuilt one.
sqlite=$root/node_modules/better-sqlite3
prebuilt=$(node -p "'better-sqlite3-v' + require('$sqlite/package.json').version + '-node-v' +
  [process.versions.modules, process.platform, process.arch].join('-')")
tar czf "$work/$prebuilt.tar.gz" -C "$sqlite" build/Release/better_sqlite3.node
export npm_config_better_sqlite3_local_prebuilds=$work

(new_project from-git && npm install --silent "git+file://$root") &
installing=$!

tarball=$work/$(cd "$root" && npm pack --silent --pack-destination "$work" | tail -n 1)
unwanted=$(tar tzf "$tarball" | grep -vE '^package/(dist/.*\.(js|d\.ts|json|md|html|css|svg)|docs/.*|examples/.*|package\.json|README\.md|LICENSE|proxy\.config\.schema\.json)$' || true)
[ -z "$unwanted" ] || { echo "The tarball holds what it should not: $unwanted"; exit 1; }

new_project from-tarball
npm install --silent "$tarball" typescript@5 @types/node@20
npx tsc --strict --module nodenext --target es2022 --types node use.mts internals.mts
cp "$root"/test/support/chain.ts chain.mjs
node use.mjs
# That binary is for this Node alone, so the others show that Node's own SQLite stands in.
for major in 20 22 24; do
  npm install --silent --prefix "$work/node-$major" "node@$major"
  "$work/node-$major/node_modules/node/bin/node" use.mjs
  "$work/node-$major/node_modules/node/bin/node" internals.mjs
done

wait $installing
cd "$work/from-git"
cp ../from-tarball/use.mjs .
node use.mjs
