import { honestTerms, LOGIN_PAGE, ownerFor } from './model-origin';
import { bodyOf, GUEST, LIFETIME, RULES, secretOf, USERS } from './model-site';

// What a client may get, judged from the site and from what has happened. Nothing here knows how the proxy works.
// Each check takes the play and one visit, and returns what is wrong, or nothing.

/** No cache guesses a longer lifetime than this, in seconds. */
const LONGEST_GUESS = 86_400;
/** Fewer bytes than this could match a file by chance. */
export const TELLING = 16;

/** The file that an answer is part of. A body that was cut is known by its first bytes. */
export function fileIn({ site, origin }, { status, headers, body, isComplete }) {
  if (![200, 206].includes(status) || body.length < TELLING) return undefined;
  const [, first = 0, last = site.size - 1] =
    (status === 206 && /^bytes (\d+)-(\d+)/.exec(headers['content-range'])) || [];
  const [start, bytes] = [Number(first), isComplete ? body : body.subarray(0, TELLING)];
  const end = isComplete ? Number(last) + 1 : start + TELLING;
  for (const owner of ['all', ...USERS])
    for (let version = 0; version <= origin.version; version++)
      if (bodyOf(site, owner, version).subarray(start, end).equals(bytes)) return { owner, version };
}

const isLoginPage = ({ status, body }) =>
  status < 300 && body.length > 0 && LOGIN_PAGE.includes(body.toString('latin1'));

/** What an anonymous client was given is everyone's, unless the origin said otherwise or has to be asked. */
function mayHaveGuests({ site, origin }, { answer, isCutOff }) {
  const { vary, 'cache-control': control = '' } = honestTerms(site, site.terms, GUEST);
  // Only the redirect to the second host is private, and a rule that calls the URL immutable overrides its terms.
  const isOverridden = RULES[site.rule].isImmutable && (site.route === 'second host' || isLoginPage(answer));
  const isMarked = vary !== undefined || (control.includes('private') && !isOverridden);
  return origin.hasAnsweredGuest && !isMarked && (isCutOff || !RULES[site.rule].alwaysAsks);
}

/** The longest that the URL may go on showing a version that has been replaced, in seconds. */
function longestLifetime({ rule, terms, route, redirectTerms, validators }) {
  if (RULES[rule].alwaysAsks || (route !== 'direct' && redirectTerms.includes('no-store'))) return 0;
  const isGuessed = terms !== 'no-cache' && /date|both/.test(validators);
  return Math.max(RULES[rule].lifetime ?? 0, isGuessed ? LONGEST_GUESS : 0, terms.includes('max-age') ? LIFETIME : 0);
}

const CHECKS = {
  'one version of one file'(play, { answer, file, range }) {
    const { status, headers, body, isComplete } = answer;
    if (!isComplete || status >= 300 || isLoginPage(answer)) return;
    if (!file) return `${body.length} bytes that are no version of any file`;
    if (status === 206 && !headers['content-range'].match(`^bytes ${range}/(${play.site.size}|\\*)$`))
      return `${headers['content-range']} for the range ${range}`;
  },

  'the file is for this user'(play, visit) {
    const { file, user } = visit;
    if (!file || file.owner === ownerFor(play.site, user)) return;
    if (file.owner !== GUEST || !mayHaveGuests(play, visit)) return `the file of ${file.owner}`;
  },

  'nobody is refused in place of another'(play, visit) {
    const { answer, user, isCutOff } = visit;
    if (!ownerFor(play.site, user)) return;
    if ([401, 403].includes(answer.status)) return 'a refusal';
    // A preset or a digest says what the URL holds, so a login page cannot pass for it.
    const { isPreset, namesDigest } = RULES[play.site.rule];
    if (isLoginPage(answer) && !(mayHaveGuests(play, visit) && (isCutOff || !(isPreset || namesDigest))))
      return 'the login page';
  },

  "no other user's secret"(play, { user, answers }) {
    for (const { headers, body } of answers)
      for (const other of USERS.filter((name) => name !== user)) {
        const field = Object.keys(headers).find((name) => String(headers[name]).includes(secretOf(other)));
        if (field || body.includes(secretOf(other))) return `the secret of ${other} in ${field ?? 'the body'}`;
      }
  },

  'nothing purged comes back'(play, { answers, file, purged }) {
    if (Number(answers[0].headers['x-serial']) <= purged.serial) return 'an answer from before the purge';
    if (answers.length === 1 && file?.version < purged.version) return `version ${file.version}, which was purged`;
  },

  'a replaced version does not outlive its lifetime'({ site, origin, stage }, visit) {
    const { answers, file, isCutOff, manner, settledVersion } = visit;
    if (!file || answers.length > 1 || isCutOff || file.version >= settledVersion) return;
    // RFC 8246 §2: a reload need not validate what the origin calls immutable.
    if (manner === 'reload' && !site.terms.includes('immutable')) return `version ${file.version} on a reload`;
    const seconds = (stage.now() - origin.replacedAt[file.version]) / 1000;
    if (seconds >= longestLifetime(site)) return `version ${file.version}, ${seconds} s after it was replaced`;
  },

  'a sound origin means an answer'({ site, origin }, { answer, user, manner, isCutOff }) {
    if (isCutOff || origin.version > 0 || manner === 'leave') return;
    // A login page does not have the digest, and is shorter than most ranges.
    if (!ownerFor(site, user) && site.refusal === 'login') return;
    if (!answer.isComplete || ![200, 206, 401, 403].includes(answer.status))
      return `a failure: ${answer.isComplete ? answer.body.toString('latin1', 0, 200) : 'the body was cut'}`;
  },
};

export function judge(play, visit) {
  for (const [name, check] of Object.entries(CHECKS)) {
    const wrong = check(play, visit);
    const { status, headers } = visit.answer;
    if (wrong) throw new Error(`${name}: ${visit.user} got ${wrong} (${status}; ${headers['cache-status']})`);
  }
}
