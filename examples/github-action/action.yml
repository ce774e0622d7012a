# Copy this folder to .github/actions/ngcache. The job needs `ngcache` on its PATH, and the bucket's AWS_* variables.
#
#   - uses: ./.github/actions/ngcache
#     with: { bucket: s3://ci-cache/ngcache, run: npm ci }
name: ngcache
description: Runs a script with only the downloads in a lock file, cached in a bucket
inputs:
  run: { description: The script, required: true }
  bucket: { description: 's3://name/prefix', required: true }
  lock: { description: The lock file, default: ngcache.lock }
runs:
  using: composite
  steps:
    # Inputs go through variables, so that the shell takes them as they are.
    - run: ngcache run --lock "$LOCK" --frozen -- bash -eo pipefail -c "$SCRIPT"
      shell: bash
      env:
        SCRIPT: ${{ inputs.run }}
        LOCK: ${{ inputs.lock }}
        NGCACHE_CACHE_BUCKET: ${{ inputs.bucket }}
        NGCACHE_CACHE_BUCKET_READ_ONLY: ${{ startsWith(github.event_name, 'pull_request') }}
