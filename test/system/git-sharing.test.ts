import { checkGitSharing } from '../policy/sharing/git-property';
import { gitClient, gitIn, gitServer, login } from '../support/git';
import { scene } from '../support/scene';

test('no client gets a git object that the origin would refuse it, in a pack that git assembles', async () => {
  const tally = await checkGitSharing(0.02);
  expect(Object.keys(tally).filter((name) => tally[name] === 0)).toEqual([]);
}, 3_600_000);

test('a private repository is downloaded once for its members, and offline goes to their logins alone', async () => {
  const origin = await gitServer();
  const { proxy } = await scene({ presets: ['git'] }, { origin });
  const repository = origin.repository('private.git');
  const members = new Set(['ann', 'bob', 'cy'].map(login));
  const head = repository.commit();
  origin.admit = ({ headers }) =>
    members.has(headers.authorization) ? {} : { status: 401, fields: { 'www-authenticate': 'Basic realm="git"' } };
  const git = gitClient(() => proxy.url);
  const headFor = (user) =>
    git.clone(user ? repository.url.replace('//', `//${user}:secret@`) : repository.url).then(
      (path) => gitIn(path, ['rev-parse', 'HEAD']),
      () => 'refused',
    );
  expect([await headFor('ann'), await headFor('bob'), origin.takePacks().length]).toEqual([head, head, 1]);
  members.delete(login('bob'));
  expect(await headFor('bob')).toBe('refused');
  await proxy.reload({ cache: { offline: true } });
  expect(await Promise.all(['ann', 'bob', 'cy', undefined].map(headFor))).toEqual([
    head,
    'refused',
    'refused',
    'refused',
  ]);
});

test('offline, a commit that a force-push removed is refused, though a stored pack has it', async () => {
  const origin = await gitServer();
  const { proxy } = await scene({ presets: ['git'] }, { origin });
  const repository = origin.repository('app.git');
  const [kept, removed] = [repository.commit(), repository.commit()];
  const git = gitClient(() => proxy.url);
  await git.clone(repository.url);
  repository.git('reset', '-q', '--hard', kept);
  repository.commit();
  await git.clone(repository.url);
  await proxy.reload({ cache: { offline: true } });
  expect([(await git.fetch(repository.url, kept)).code, (await git.fetch(repository.url, removed)).code]).toEqual([
    0, 128,
  ]);
});
