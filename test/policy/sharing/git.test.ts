import { useFailingGit } from '../../support/git';
import { checkGitSharing } from './git-property';

test('no client gets a stored git object or ref that the origin would refuse it', async () => {
  const { shared, refusals, replays, offlineRefusals } = await checkGitSharing(0.05, useFailingGit);
  expect(Math.min(shared, refusals, replays, offlineRefusals)).toBeGreaterThan(0);
}, 3_600_000);
