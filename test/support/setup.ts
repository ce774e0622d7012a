import fc from 'fast-check';
import { runCleanups } from './cleanup';

// FUZZ_SEED and FUZZ_RUNS turn the quick, repeatable property tests into a long search.
fc.configureGlobal({ seed: Number(process.env.FUZZ_SEED ?? 20240229), numRuns: Number(process.env.FUZZ_RUNS ?? 120) });

// Tools act on many variables: with CI=true, Yarn refuses to write a lock file. So tests and the programs that they
// start keep only those that say where things are installed, and the tests' own.
const KEPT = [
  /^(PATH|HOME|USER|LOGNAME|TMPDIR|LANG|(DY)?LD_LIBRARY_PATH)$/,
  /^(PATHEXT|SYSTEMROOT|COMSPEC|USERPROFILE|(LOCAL)?APPDATA|TE?MP)$/,
  /^(JAVA_HOME|RUSTUP_HOME|GOROOT|CHROMIUM)$/,
  /^(FUZZ|MATRIX|JEST)_|^NODE_ENV$/,
];
for (const name of Object.keys(process.env)) {
  if (!KEPT.some((pattern) => pattern.test(name.toUpperCase()))) delete process.env[name];
}

afterEach(runCleanups);

expect.extend({
  toHaveBody(response, expected) {
    const wanted = Buffer.from(expected);
    const show = (bytes) => (bytes.length > 200 ? `${bytes.length} bytes` : JSON.stringify(bytes.toString()));
    return {
      pass: response.body.equals(wanted),
      message: () =>
        `expected the body ${show(wanted)}, got ${show(response.body)} (${response.status}; ${response.cacheStatus})`,
    };
  },
});
