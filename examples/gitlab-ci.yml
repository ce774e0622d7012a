# The job's image needs `ngcache` on its PATH. Set the bucket's AWS_* variables in the project's CI/CD settings.
install:
  variables:
    NGCACHE_CACHE_BUCKET: s3://ci-cache/ngcache
  script:
    - '[ "$CI_COMMIT_REF_PROTECTED" = true ] || export NGCACHE_CACHE_BUCKET_READ_ONLY=true'
    - ngcache run --lock ngcache.lock --frozen -- npm ci
