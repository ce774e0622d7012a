import { launch } from '../launch';

launch('server/workers/worker.js', 'worker');
