import { spawn } from 'node:child_process';
import { createServer, type IncomingMessage } from 'node:http';
import { PassThrough, pipeline, type Readable } from 'node:stream';
import { listen } from '../harness/ports';
import type { Scope } from '../harness/scope';
import { GIT_ENVIRONMENT } from './repository';

interface BackendAnswer {
  status: number;
  fields: Record<string, string>;
  body: Readable;
}

/** Serves the repositories in `root` with `git http-backend`, and resolves to the port. */
export function startGitServer(scope: Scope, root: string): Promise<number> {
  const server = createServer((request, response) => {
    askBackend(root, request).then(
      ({ status, fields, body }) => pipeline(body, response.writeHead(status, fields), () => {}),
      () => response.destroy(),
    );
  });
  scope.defer(() => server.close().closeAllConnections());
  return listen(server);
}

export function askBackend(root: string, request: IncomingMessage): Promise<BackendAnswer> {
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
  // A request that breaks off must end the input too, or git waits for ever.
  request.on('close', () => stdin.end()).pipe(stdin.on('error', () => {}));
  let start = Buffer.alloc(0);
  return new Promise((resolve, reject) => {
    stdout.on('end', () => reject(new Error('git http-backend gave no answer.')));
    stdout.on('data', function readHead(bytes: Buffer): void {
      start = Buffer.concat([start, bytes]);
      const end = start.indexOf('\r\n\r\n');
      if (end < 0) return;
      const lines = start.toString('latin1', 0, end).split('\r\n');
      const pairs = lines.map((line) => line.split(/: (.*)/, 2) as [string, string]);
      const { Status = '200', ...fields } = Object.fromEntries(pairs);
      // Node drains the output of a child that has exited, unless something reads it.
      const body = new PassThrough().on('close', () => stdout.destroy());
      body.write(start.subarray(end + 4));
      stdout.off('data', readHead).pipe(body);
      resolve({ status: parseInt(Status), fields, body });
    });
  });
}
