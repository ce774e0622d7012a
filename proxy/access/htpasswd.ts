import { createHash, timingSafeEqual } from 'node:crypto';
import apacheMd5 from 'apache-md5';
import { compare } from 'bcryptjs';
import { meaningfulLines, readTextFile } from '../../config/text-file';
import { ConfigError } from '../../config/validate';

type Verify = (password: string, hash: string) => boolean | Promise<boolean>;

const SCHEMES: [RegExp, Verify][] = [
  [/^\$2[aby]\$\d\d\$[./\w]{53}$/, compare],
  // The library hashes one byte per character.
  [
    /^\$(?:apr)?1\$[^$]{1,8}\$[./\w]{22}$/,
    (password, hash) => isSameSecret(apacheMd5(Buffer.from(password).toString('latin1'), hash), hash),
  ],
  [
    /^\{SHA\}[\w+/]{27}=$/,
    (password, hash) => isSameSecret(`{SHA}${createHash('sha1').update(password).digest('base64')}`, hash),
  ],
];

export interface PasswordCheck {
  (user: string, password: string): Promise<boolean>;
  knows(user: string): boolean;
}

export async function readHtpasswd(path: string): Promise<PasswordCheck> {
  const users = new Map<string, (password: string) => boolean | Promise<boolean>>();
  for (const { text, place } of meaningfulLines(await readTextFile(path), path)) {
    const [user, hash] = text.split(':').map((part) => part.trim().normalize());
    if (!user || hash === undefined) throw new ConfigError(`${place}: expected "user:hash"`);
    if (users.has(user)) throw new ConfigError(`${place}: the user "${user}" is listed twice; keep one`);
    const verify = SCHEMES.find(([format]) => format.test(hash))?.[1];
    if (!verify) {
      throw new ConfigError(
        `${place}: the password of "${user}" is not a bcrypt, MD5 or SHA-1 hash; set it with htpasswd -B`,
      );
    }
    users.set(user, (password) => verify(password, hash));
  }
  const check = async (user: string, password: string): Promise<boolean> => {
    const verify = users.get(user.normalize());
    // An unknown user takes as long as a known one, so that timing does not reveal names.
    const matches = await (verify ?? users.values().next().value)?.(password);
    return verify !== undefined && matches === true;
  };
  return Object.assign(check, { knows: (user: string) => users.has(user.normalize()) });
}

/** Compares in constant time. */
export function isSameSecret(a: string, b: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(a), digest(b));
}
