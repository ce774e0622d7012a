const shared = {
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2022' } }] },
  setupFilesAfterEnv: ['<rootDir>/test/support/setup.ts'],
  // A dynamic import has to name the compiled file.
  moduleNameMapper: { '^(\\.\\.?/.*)\\.js$': ['$1.js', '$1'] },
  modulePathIgnorePatterns: ['<rootDir>/dist'],
};

export default {
  testTimeout: 60_000,
  maxWorkers: 2,
  maxConcurrency: 3,
  projects: [
    { ...shared, displayName: 'node', testMatch: ['<rootDir>/test/**/*.test.ts', '!**/test/system/**'] },
    { ...shared, displayName: 'system', testMatch: ['<rootDir>/test/system/**/*.test.ts'] },
  ],
};
