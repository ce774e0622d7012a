import fc from 'fast-check';
import { runCleanups } from './cleanup';

// FUZZ_SEED and FUZZ_RUNS turn the quick, repeatable property tests into a long search.
fc.configureGlobal({ seed: Number(process.env.FUZZ_SEED ?? 20240229), numRuns: Number(process.env.FUZZ_RUNS ?? 120) });

// Every origin is local, and reading the machine's further roots would slow each start.
for (const name of ['NODE_EXTRA_CA_CERTS', 'SSL_CERT_FILE', 'SSL_CERT_DIR']) delete process.env[name];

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
