import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterTest, temporaryDirectory } from './cleanup';
import { adminOf, clientOf } from './client';
import { eventually } from './eventually';

export const ROOT = join(__dirname, '../..');
export const MAIN = join(ROOT, 'dist/cli/main.js');

/** What setup.ts has left of the machine's environment, with ngcache's own directories under `home`. */
export function cleanEnvironment(home) {
  return {
    ...process.env,
    XDG_CACHE_HOME: join(home, 'xdg-cache'),
    XDG_DATA_HOME: join(home, 'xdg-data'),
  };
}

export function launch(command, args, { cwd = temporaryDirectory(), env, input, ...options } = {}) {
  const child = spawn(command, args, { cwd, env: { ...cleanEnvironment(cwd), ...env }, ...options });
  const running = { child, stdout: '', stderr: '' };
  child.stdout.on('data', (bytes) => (running.stdout += bytes));
  child.stderr.on('data', (bytes) => (running.stderr += bytes));
  child.stdin.on('error', () => {}).end(input);
  running.exited = new Promise((resolve, reject) => {
    child
      .on('error', reject)
      .on('close', (code, signal) => resolve({ code, signal, stdout: running.stdout, stderr: running.stderr }));
  });
  afterTest(async () => {
    child.kill('SIGKILL');
    await running.exited.catch(() => {});
  });
  return running;
}

export const run = (command, args, options) => launch(command, args, options).exited;

export const ngcache = (args, options) => run(process.execPath, [MAIN, ...args], options);

/** Resolves to the output of a command that has to succeed. */
export async function succeeds(finished) {
  const { code, stdout, stderr } = await finished;
  if (code !== 0) throw new Error(`exit code ${code}\n${stdout}\n${stderr}`);
  return stdout;
}

export function writeConfig(directory, config = {}) {
  const whole = {
    listen: 0,
    ...config,
    admin: { listen: 0, ...config.admin },
    cache: { dir: 'cache', ...config.cache },
  };
  writeFileSync(join(directory, 'proxy.config.json'), JSON.stringify(whole));
}

/** The real proxy process. `wrapper` is a command that it is started under. */
export async function serve(origin, config, { directory = temporaryDirectory(), wrapper = [], ...options } = {}) {
  writeConfig(directory, config);
  const [command, ...args] = [...wrapper, process.execPath, MAIN, 'serve'];
  const running = launch(command, args, { cwd: directory, ...options });
  const logs = () =>
    running.stdout
      .split('\n')
      .slice(0, -1)
      .filter((line) => line.startsWith('{'))
      .map((line) => JSON.parse(line));
  const started = await eventually(() => {
    const line = logs().find(({ msg }) => msg === 'ngcache is listening');
    if (!line) throw new Error(`the proxy has not started\n${running.stdout}${running.stderr}`);
    return line;
  }, 20_000);
  return Object.assign(running, {
    directory,
    cacheDirectory: started.cache,
    url: started.proxy,
    adminUrl: started.admin,
    logs,
    admin: adminOf(() => started.admin),
    client: clientOf(
      () => started.proxy,
      () => origin.url,
    ),
    stop(signal = 'SIGTERM') {
      running.child.kill(signal);
      return running.exited;
    },
  });
}
