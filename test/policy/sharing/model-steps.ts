import fc from 'fast-check';
import { once } from 'node:events';
import { setImmediate as turn, setTimeout as delay } from 'node:timers/promises';
import { opened } from '../../support/client';
import { fileIn, judge, TELLING } from './model-oracle';
import { ModelOrigin } from './model-origin';
import { baseOf, credentialsOf, GUEST, LIFETIME, pathOf, rightsByPath, tagOf, USERS } from './model-site';

const HUNG_AFTER = 10_000;
/** The name by which clients know the proxy when they take it for a web site. */
const OWN_URL = 'http://cache.test';
const NO_ANSWER = { status: 0, headers: {}, body: Buffer.alloc(0), isComplete: false };

/** What users, the origin and the operator do. `draw` holds the arguments. */
const ACTIONS = {
  get: {
    weight: 12,
    draw: {
      user: fc.constantFrom(...USERS, 'ann', 'bob', GUEST),
      /** In tenths of the file. */
      part: fc.oneof(fc.constant(null), fc.constant(null), fc.tuple(fc.nat(9), fc.nat(9))),
      manner: fc.constantFrom('read', 'read', 'read', 'read', 'reload', 'leave'),
      atMirror: fc.boolean(),
      byPath: fc.boolean(),
    },
    act: get,
  },
  change: { weight: 2, draw: {}, act: ({ origin }) => origin.change() },
  purge: { weight: 1, draw: { by: fc.constantFrom('url', 'prefix', 'tag', 'all') }, act: purge },
  put: { weight: 1, draw: { leaves: fc.boolean() }, act: put },
};

/** These happen while no request is under way. */
const INTERLUDES = {
  wait: {
    weight: 3,
    draw: { seconds: fc.constantFrom(1, LIFETIME + 1, 200_000) },
    act: ({ stage }, { seconds }) => stage.advance?.(seconds),
  },
  restart: {
    weight: 1,
    draw: { offline: fc.boolean() },
    act: (play, { offline }) => reconfigure(play, 'restart', offline),
  },
  reload: {
    weight: 1,
    draw: { offline: fc.boolean() },
    act: (play, { offline }) => reconfigure(play, 'reload', offline),
  },
};

const oneOf = (table, extra) =>
  fc.oneof(
    ...Object.entries(table).map(([name, { weight, draw }]) => ({
      weight,
      arbitrary: fc.record({ do: fc.constant(name), ...draw, ...extra }),
    })),
  );

const fault = fc.record({ kind: fc.constantFrom('slow', 'break', 'break and change', 'malformed') });
/** Actions that run at once, each `after` some turns of the event loop, and what goes wrong at the origin meanwhile. */
const burst = (maxLength) =>
  fc.record({
    together: fc.array(oneOf(ACTIONS, { after: fc.nat(30) }), { minLength: 1, maxLength }),
    faults: fc.oneof(fc.constant([]), fc.constant([]), fc.array(fault, { maxLength: 3 })),
  });

export const steps = fc.array(
  fc.oneof(
    { weight: 5, arbitrary: burst(1) },
    { weight: 3, arbitrary: burst(5) },
    { weight: 2, arbitrary: oneOf(INTERLUDES) },
  ),
  { minLength: 1, maxLength: 16, size: 'max' },
);

export const newTally = () => ({
  files: 0,
  hits: 0,
  ranges: 0,
  refusals: 0,
  sharedByMembers: 0,
  offline: 0,
  byPath: 0,
});

/** Takes the steps on a stage, and throws at the first answer that the oracle rejects. */
export async function perform(stage, site, script, tally = newTally()) {
  const origin = new ModelOrigin(site, stage.hosts, stage.now);
  const play = { stage, site, origin, tally, isOffline: false, purged: { serial: 0, version: 0 } };
  for (const step of script) {
    await stage.nextStep?.();
    if (step.together) await runTogether(play, step);
    else await INTERLUDES[step.do].act(play, step);
  }
  return play;
}

async function runTogether(play, { together, faults }) {
  const { origin } = play;
  origin.faults = [...faults];
  // A request may join a download that began before a change in the same burst.
  play.settledVersion = origin.version;
  play.isCutOff = play.isOffline || faults.some(({ kind }) => kind !== 'slow');
  const outcomes = await Promise.allSettled(
    together.map(async (action) => {
      for (let turns = 0; turns < action.after; turns++) await turn();
      await ACTIONS[action.do].act(play, action);
    }),
  );
  origin.faults = [];
  const failed = outcomes.find(({ status }) => status === 'rejected');
  if (failed) throw failed.reason;
  do await turn();
  while (origin.answering > 0);
}

async function get(play, { user: sender, part, manner, atMirror, byPath }) {
  const { site, stage, origin, purged, settledVersion, isCutOff } = play;
  const isByPath = Boolean(site.served && byPath);
  const user = isByPath ? rightsByPath(site, sender) : sender;
  const tenth = site.size / 10;
  const range = part && `${Math.min(...part) * tenth}-${(Math.max(...part) + 1) * tenth - 1}`;
  const plain = {
    ...(range && { range: `bytes=${range}` }),
    ...(manner === 'reload' && { 'cache-control': 'no-cache' }),
  };
  const { headers, query } = credentialsOf(site, sender);
  const host = site.mirrored && atMirror ? stage.hosts.mirror : stage.hosts.front;
  const first = new URL(
    (isByPath ? OWN_URL + pathOf(site).replace(baseOf(site), `/${tagOf(site)}`) : host.url + pathOf(site)) + query,
  );
  const serial = origin.serial;

  // The client follows the redirects that the proxy leaves to it, and keeps its credentials from other hosts.
  const answers = [];
  for (let url = first; url && answers.length < 5;) {
    const answer = await ask(stage, url.href, { ...plain, ...(url.origin === first.origin && headers) }, manner);
    answers.push(answer);
    url = answer.status === 302 ? new URL(answer.headers.location, url) : undefined;
  }
  const answer = answers.at(-1);
  const file = fileIn(play, answer);
  const visit = { user, range, manner, answers, answer, file, purged, settledVersion, isCutOff, isByPath };
  judge(play, visit);
  count(play, visit, origin.serial === serial);
}

async function ask({ client }, url, headers, manner) {
  const options = url.startsWith(OWN_URL) ? { path: url.slice(OWN_URL.length) } : {};
  const request = client.start('GET', url, headers, options).end();
  let isHung = false;
  const timer = setTimeout(() => ((isHung = true), request.destroy()), HUNG_AFTER);
  const answer = await opened(request).then(
    async (head) => {
      const begun = { ...NO_ANSWER, status: head.status, headers: head.headers };
      if (manner === 'leave' && head.status < 300) return begun;
      return head.finish().then(
        ({ body }) => ({ ...begun, body, isComplete: true }),
        ({ body }) => ({ ...begun, body }),
      );
    },
    () => NO_ANSWER,
  );
  clearTimeout(timer);
  request.destroy();
  if (isHung) throw new Error(`no end to the answer for ${url}`);
  return answer;
}

function count({ tally, site, origin, isOffline }, { user, answer, file, isByPath }, wasOriginSpared) {
  if ([401, 403].includes(answer.status)) tally.refusals++;
  if (!file || !answer.isComplete || answer.body.length < TELLING) return;
  tally.files++;
  if (isByPath) tally.byPath++;
  if (answer.status === 206) tally.ranges++;
  if (wasOriginSpared) tally[isOffline ? 'offline' : 'hits']++;
  const downloaders = origin.downloads.get(`${file.owner} ${file.version}`);
  if (site.audience === 'members' && !downloaders.includes(user)) tally.sharedByMembers++;
}

/** What a purge or a PUT that begins now has to remove. It binds the requests that begin after it has ended. */
const stateOf = ({ serial, version }) => ({ serial, version });

function notePurge(play, state) {
  if (state.serial >= play.purged.serial)
    play.purged = { ...state, version: Math.max(state.version, play.purged.version) };
}

async function purge(play, { by }) {
  const { site, stage, origin } = play;
  const { url } = stage.hosts.front;
  const state = stateOf(origin);
  const selection = { url: url + pathOf(site), prefix: `${url}${baseOf(site)}/`, tag: tagOf(site), all: true };
  await stage.admin.purge({ [by]: selection[by] });
  notePurge(play, state);
}

async function put(play, { leaves }) {
  const { site, stage, origin } = play;
  // One at a time, so that the origin's hook is this request's.
  if (play.isOffline || play.isPutting) return;
  play.isPutting = true;
  const { headers, query } = credentialsOf(site, 'ann');
  const request = stage.client.start('PUT', stage.hosts.front.url + pathOf(site) + query, headers);
  let state;
  let answered;
  origin.onPut = ({ socket }) => {
    state = stateOf(origin);
    if (!leaves) return;
    request.destroy();
    return (answered = once(socket, 'close', { signal: AbortSignal.timeout(50) }).catch(() => {}));
  };
  await opened(request.end('new')).then(
    (head) => head.finish(),
    () => answered,
  );
  // No answer tells a client that left when the proxy has noticed, so give it time to.
  if (leaves) await delay(10);
  // Other workers learn of it within a second, or when the admin API asks them anything.
  await stage.admin.stats();
  if (state) notePurge(play, state);
  play.isPutting = false;
}

async function reconfigure(play, how, offline) {
  if (!play.stage[how]) return;
  await play.stage[how](offline);
  play.isOffline = offline;
}
