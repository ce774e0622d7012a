import { join } from 'node:path';
import { run } from '../harness/command';
import { withScope } from '../harness/scope';
import { commandLine, type Flags } from './flags';
import { runInNamespace } from './namespace';
import { npmWorkload } from './npm';
import { pipWorkload } from './pip';
import { installVerdaccio } from './verdaccio';

// All that needs the network happens here, on first use. What is measured then runs where there is none.
run<Flags>(commandLine(), async ({ only, ways }) => {
  if (only.includes('pip')) pipWorkload();
  if (only.includes('npm')) npmWorkload();
  if (only.includes('npm') && ways.includes('verdaccio')) installVerdaccio();
  const command = [process.execPath, join(__dirname, 'measure.js'), ...process.argv.slice(2)];
  const code = await withScope((scope) => runInNamespace(scope, command));
  return code === 0 ? [] : ['bench:install'];
});
