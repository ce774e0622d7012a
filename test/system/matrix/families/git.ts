import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { directory, site } from '../site';

async function repository(workshop) {
  await workshop.sh(`
    git init -q work && cp payload work && git -C work add .
    git -C work -c user.name=test -c user.email=test@example.test commit -qm files
    git clone -q --bare work example/repo.git
    git -C example/repo.git gc -q && git -C example/repo.git update-server-info`);
}

/** git's own server, through CGI. */
async function smartServer(workshop) {
  await repository(workshop);
  const handler = ({ method, url, headers, body }) => {
    const env = {
      PATH: process.env.PATH,
      GIT_PROJECT_ROOT: workshop.directory,
      GIT_HTTP_EXPORT_ALL: '1',
      REQUEST_METHOD: method,
      PATH_INFO: url.pathname,
      QUERY_STRING: url.search.slice(1),
      CONTENT_TYPE: headers['content-type'],
      HTTP_CONTENT_ENCODING: headers['content-encoding'],
      GIT_PROTOCOL: headers['git-protocol'],
    };
    const output = execFileSync('git', ['http-backend'], { env, ...(body.length > 0 && { input: body }) });
    const end = output.indexOf('\r\n\r\n');
    const lines = output.toString('latin1', 0, end).split('\r\n');
    const { Status = '200', ...fields } = Object.fromEntries(lines.map((line) => line.split(/: (.*)/, 2)));
    return { status: parseInt(Status), fields, body: output.subarray(end + 4) };
  };
  return { 'github.com': handler };
}

async function fileServer(workshop) {
  await repository(workshop);
  const files = directory(join(workshop.directory, 'example'), '/example', () => ({ 'cache-control': 'no-cache' }));
  return { 'git.example.test': site(files) };
}

const check = 'git -C repo fsck && cmp repo/payload "$PUBLISHED/payload"';

export const rows = [
  {
    name: 'git, with http.proxy in its configuration',
    services: [smartServer],
    files: { '.gitconfig': '[http]\n\tproxy = http://proxy.example.test:80\n' },
    hasOwnProxy: true,
    script: 'git clone https://github.com/example/repo.git',
    check,
    isUncached: true,
  },
  {
    name: 'git, from a repository that is served as files',
    services: [fileServer],
    script: 'git clone https://git.example.test/example/repo.git',
    check,
  },
];
