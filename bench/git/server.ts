import { spawn } from 'node:child_process';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { listen } from '../harness/ports';
import type { Scope } from '../harness/scope';
import { GIT_ENVIRONMENT } from './repository';

/** Serves the repositories in `root` with `git http-backend`, and resolves to the port. */
export function startGitServer(scope: Scope, root: string): Promise<number> {
  const server = createServer((request, response) => serve(root, request, response));
  scope.defer(() => server.close().closeAllConnections());
  return listen(server);
}

function serve(root: string, request: IncomingMessage, response: ServerResponse): void {
  const [path, query = ''] = request.url!.split('?');
  const env = {
    ...GIT_ENVIRONMENT,
    GIT_PROJECT_ROOT: root,
    GIT_HTTP_EXPORT_ALL: '1',
    REQUEST_METHOD: request.method,
    PATH_INFO: path,
    QUERY_STRING: query,
    CONTENT_TYPE: request.headers['content-type'],
    HTTP_CONTENT_ENCODING: request.headers['content-encoding'],
    GIT_PROTOCOL: request.headers['git-protocol'] as string | undefined,
  };
  const { stdin, stdout } = spawn('git', ['http-backend'], { env, stdio: ['pipe', 'pipe', 'inherit'] });
  request.pipe(stdin.on('error', () => {}));
  response.on('close', () => stdout.destroy());
  let start = Buffer.alloc(0);
  stdout.on('data', function readHead(bytes: Buffer): void {
    start = Buffer.concat([start, bytes]);
    const end = start.indexOf('\r\n\r\n');
    if (end < 0) return;
    const lines = start.toString('latin1', 0, end).split('\r\n');
    const { Status = '200', ...fields } = Object.fromEntries(lines.map((line) => line.split(/: (.*)/, 2))) as Record<
      string,
      string
    >;
    response.writeHead(parseInt(Status), fields).write(start.subarray(end + 4));
    stdout.off('data', readHead).pipe(response);
  });
}
