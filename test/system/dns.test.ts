import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { MAIN, run, succeeds } from '../support/process';

const SET_UP = `ip link set lo up
for file in hosts resolv.conf nsswitch.conf; do mount --bind $file /etc/$file; done
"$@"`;

// A query that hangs outlasts the test, so whatever waited for one would fail it.
test.each([
  ['DNS', 'files dns', 300],
  ["the system's resolver", 'files absent dns', 100],
])('names that hang in %s delay neither other names nor the exit', async (_, sources, hanging) => {
  const cwd = temporaryDirectory();
  const files = {
    hosts: '127.0.0.1 localhost\n127.0.0.8 Listed\n',
    'resolv.conf':
      'nameserver 127.0.0.10\nnameserver 127.0.0.11\nsearch none.test corp.test\noptions ndots:2 timeout:30\n',
    'nsswitch.conf': `passwd: files\nhosts: ${sources}\n`,
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
  const kinds = [...(process.getuid() === 0 ? [] : ['-r']), '--net', '--mount', '--pid', '--kill-child'];
  const machine = [process.execPath, join(__dirname, 'dns-machine.mjs'), MAIN, String(hanging)];
  const env = { NGCACHE_TIMEOUTS_CONNECT: '1min' };
  const output = await succeeds(run('unshare', [...kinds, 'sh', '-ec', SET_UP, 'sh', ...machine], { cwd, env }));
  expect(JSON.parse(output)).toMatchObject({
    answers: {
      'good.test': '127.0.0.2',
      short: '127.0.0.3',
      'two.labels': '127.0.0.4',
      'no-aaaa.test': '127.0.0.6',
      'second.test': '127.0.0.7',
      'six.test': '::1',
      listed: '127.0.0.8',
      'added.test': '127.0.0.9',
      'missing.test': 502,
    },
    stillHanging: hanging,
    queries: [1, 1],
    code: 0,
  });
});
