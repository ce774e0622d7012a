// Runs inside a namespace. A socket stays in the namespace where it was made, so the test process can serve from outside.
import { createServer } from 'node:net';

process.on('message', (port) => {
  const server = createServer().listen(port, '127.0.0.1', () => process.send(port, server, () => server.close()));
});
process.send('ready');
