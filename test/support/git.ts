import { execFileSync, spawnSync } from 'node:child_process';
import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { devNull } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { afterTest, temporaryDirectory } from './cleanup';
import { content, startOrigin } from './origin';
import { run, succeeds } from './process';

export const GIT_VARIABLES = {
  GIT_CONFIG_NOSYSTEM: '1',
  GIT_CONFIG_GLOBAL: devNull,
  GIT_TERMINAL_PROMPT: '0',
  // Each spares a process or a wait.
  GIT_CONFIG_PARAMETERS:
    "'maintenance.auto=false' 'core.commitGraph=false' 'core.multiPackIndex=false' 'core.fsync=none'",
  GIT_AUTHOR_NAME: 'test',
  GIT_AUTHOR_EMAIL: 'test@example.test',
  GIT_COMMITTER_NAME: 'test',
  GIT_COMMITTER_EMAIL: 'test@example.test',
};

export const login = (user) => `Basic ${btoa(`${user}:secret`)}`;

/** The packets of a message, as Latin-1 text. */
export function packetsIn(bytes) {
  const packets = [];
  for (let at = 0; at < bytes.length;) {
    const length = Math.max(4, parseInt(bytes.toString('latin1', at, at + 4), 16));
    packets.push(bytes.toString('latin1', at + 4, (at += length)));
  }
  return packets;
}

export function packIn(answer) {
  const data = packetsIn(answer).filter((packet) => packet[0] === '\x01');
  return Buffer.from(data.map((packet) => packet.slice(1)).join(''), 'latin1');
}

/** A message of these lines. 0 is a flush and 1 a delimiter. */
export const message = (...lines) =>
  lines
    .map((line) =>
      typeof line === 'number' ? `000${line}` : `${(line.length + 5).toString(16).padStart(4, '0')}${line}\n`,
    )
    .join('');

/** Runs git in a directory, without a network. */
export function gitIn(cwd, args, input) {
  const env = { PATH: process.env.PATH, ...GIT_VARIABLES };
  return execFileSync('git', args, { cwd, env, input, encoding: 'latin1', stdio: 'pipe' }).trim();
}

/**
 * `git http-backend` on loopback. `server.admit(request)` may return `{ status, fields }` to answer in its place, or
 * `{ variables }` for it. `server.alter(answer, request)` may change an answer that holds objects.
 */
export async function gitServer(options) {
  const [root, origin] = [temporaryDirectory(), await startOrigin(options)];
  let packs = [];
  const server = Object.assign(origin, {
    root,
    admit: () => ({}),
    alter: (answer) => answer,
    /** The size of each pack with objects in it that was sent since the last call. */
    takePacks() {
      const sizes = packs;
      packs = [];
      return sizes;
    },
    repository: (name, format) => repository(join(root, name), `${origin.url}/${name}`, format),
  });
  origin.handles(async (request, response) => {
    const { method, url, headers } = request;
    const sent = await buffer(request);
    request.content = headers['content-encoding'] ? gunzipSync(sent) : sent;
    const { status, fields, variables } = await server.admit(request);
    if (status) return response.writeHead(status, fields).end();
    const env = {
      PATH: process.env.PATH,
      ...GIT_VARIABLES,
      GIT_PROJECT_ROOT: root,
      GIT_HTTP_EXPORT_ALL: '1',
      REMOTE_USER: 'test',
      REQUEST_METHOD: method,
      PATH_INFO: url.split('?')[0],
      QUERY_STRING: url.split('?')[1],
      CONTENT_TYPE: headers['content-type'],
      GIT_PROTOCOL: headers['git-protocol'],
      ...variables,
    };
    const { stdout } = spawnSync('git', ['http-backend'], { env, input: request.content, maxBuffer: Infinity });
    const end = stdout.indexOf('\r\n\r\n');
    const lines = stdout.toString('latin1', 0, end).split('\r\n');
    const { Status = '200', ...own } = Object.fromEntries(lines.map((line) => line.split(/: (.*)/, 2)));
    const answer = stdout.subarray(end + 4);
    const pack = url.endsWith('/git-upload-pack') && Status === '200' ? packIn(answer) : Buffer.alloc(0);
    const hasObjects = pack.length > 12 && pack.readUInt32BE(8) > 0;
    if (hasObjects) packs.push(pack.length);
    response.writeHead(parseInt(Status), own).end(hasObjects ? await server.alter(answer, request) : answer);
  });
  return server;
}

function repository(path, url, format = 'sha1') {
  const git = (...args) => gitIn(path, args);
  let commits = 0;
  mkdirSync(path, { recursive: true });
  git('init', '-q', '--template=', '-b', 'main', `--object-format=${format}`);
  appendFileSync(join(path, '.git/config'), '[uploadpack]\nallowFilter\nallowReachableSHA1InWant\n');
  return {
    url,
    path,
    git,
    /** Adds a file that does not compress, and returns the commit's ID. */
    commit(size = 100) {
      const name = `file-${++commits}`;
      writeFileSync(join(path, name), content(size, `${url} ${name}`));
      git('add', name);
      git('commit', '-qm', name);
      return git('rev-parse', 'HEAD');
    },
  };
}

/** The real git, as a client of the proxy at `proxyUrl()`, in a directory of its own. */
export function gitClient(proxyUrl, settings = {}) {
  const cwd = temporaryDirectory();
  const options = Object.entries(settings).flatMap(([key, value]) => ['-c', `${key}=${value}`]);
  let clones = 0;
  const attempt = (...args) =>
    run('git', [...options, ...args], { cwd, env: { ...GIT_VARIABLES, http_proxy: proxyUrl() } });
  const git = async (...args) => (await succeeds(attempt(...args))).trim();
  return {
    attempt,
    git,
    /** Resolves to the clone's directory, once `git fsck` has passed. */
    async clone(...args) {
      const path = join(cwd, `clone-${++clones}`);
      await git('clone', '-q', '--template=', ...args, path);
      await git('-C', path, 'fsck', '--strict');
      return path;
    },
    /** Fetches into a new repository, as a CI checkout does. */
    async fetch(url, ...args) {
      const path = join(cwd, `clone-${++clones}`);
      gitIn(cwd, ['init', '-q', '--template=', path]);
      return { path, ...(await attempt('-C', path, 'fetch', '-q', url, ...args)) };
    },
  };
}

/** All that a clone consists of. */
export function contentsOf(path) {
  return {
    objects: gitIn(path, ['cat-file', '--batch-all-objects', '--batch-check']).split('\n'),
    refs: gitIn(path, ['for-each-ref', '--format=%(refname) %(objectname) %(symref)']).split('\n'),
    history: gitIn(path, ['rev-list', 'HEAD']).split('\n'),
  };
}

/** Sets a variable for the proxies that this test starts in its own process. */
export function setVariable(name, value) {
  const before = process.env[name];
  process.env[name] = value;
  afterTest(() => (before === undefined ? delete process.env[name] : (process.env[name] = before)));
}

/** Where git may be absent: one that is there, and fails at all work. The proxy then has only its stored answers. */
export function useFailingGit() {
  const directory = temporaryDirectory();
  writeFileSync(join(directory, 'git'), '#!/bin/sh\ntest "$1" = --version\n', { mode: 0o755 });
  setVariable('PATH', directory);
}
