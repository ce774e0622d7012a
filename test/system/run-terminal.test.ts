import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterTest, temporaryDirectory } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { cleanEnvironment, MAIN } from '../support/process';

const REPORTER = `
  for (const signal of ['SIGINT', 'SIGQUIT']) process.on(signal, () => console.log('got', signal));
  process.on('SIGTERM', () => process.exit(5));
  console.log('ngcache is ' + process.ppid);
  setTimeout(() => {}, 25000);`;

test.each([
  ['stays in the process group', ''],
  ['leaves the process group', 'setsid'],
])('in a terminal, each signal arrives once at a command that %s', async (_, prefix) => {
  const cwd = temporaryDirectory();
  writeFileSync(join(cwd, 'reporter.js'), REPORTER);
  const line = `exec "$NODE" "$MAIN" run -- ${prefix} "$NODE" reporter.js`;
  const env = { ...cleanEnvironment(cwd), NODE: process.execPath, MAIN, SHELL: '/bin/sh' };
  const terminal = spawn('script', ['--quiet', '--return', '--command', line, '/dev/null'], { cwd, env });
  afterTest(() => terminal.kill('SIGKILL'));
  let screen = '';
  terminal.stdout.on('data', (bytes) => (screen += bytes));
  const pid = await eventually(() => Number(/ngcache is (\d+)\s/.exec(screen)[1]), 20_000);

  const signals = () => screen.match(/SIG\w+/g) ?? [];
  const senders = [
    () => terminal.stdin.write('\x03'),
    () => process.kill(pid, 'SIGINT'),
    () => terminal.stdin.write('\x1c'),
    () => terminal.stdin.write('\x03'),
  ];
  for (const [index, send] of senders.entries()) {
    // The kernel merges a signal with one of its kind that the process has yet to take.
    await eventually(() => expect(readFileSync(`/proc/${pid}/status`, 'latin1')).toMatch(/^ShdPnd:\s0+$/m));
    send();
    await eventually(() => expect(signals().length).toBeGreaterThan(index));
  }
  process.kill(pid, 'SIGTERM');
  expect(await once(terminal, 'close')).toEqual([5, null]);
  expect(signals()).toEqual(['SIGINT', 'SIGINT', 'SIGQUIT', 'SIGINT']);
});
