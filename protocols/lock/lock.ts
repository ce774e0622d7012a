import { isSetback } from '../../policy/caching/offline';
import type { Ref } from '../git/wire/refs';

/** What a lock holds of one response. All text is printable ASCII without spaces. */
export interface Answer {
  readonly method: 'GET' | 'HEAD';
  readonly status: number;
  /** Of a download, once its content coding is undone. */
  readonly size?: number;
  readonly sha256?: string;
  /** The SHA-256 with the coding, if the client got one that it had not asked for. */
  readonly coded?: string;
  /** Where a redirect leads. */
  readonly location?: string;
  /** The image or commit that the answer to a HEAD names. */
  readonly version?: string;
  /** The Accept that chose it, where that has a say. */
  readonly accept?: string;
}

/** What a command downloaded. docs/lock.md states the rules. */
export class Lock {
  readonly answers = new Map<string, Answer[]>();
  /** The refs of each git repository, by name. */
  readonly repositories = new Map<string, Map<string, Ref>>();
  /** `ORIGIN METHOD`, for methods other than GET and HEAD. */
  readonly unchecked = new Set<string>();

  /** A challenge or an outage counts only where the URL gave nothing else: how often one comes is chance. */
  add(url: string, answer: Answer): void {
    const known = this.answers.get(url) ?? [];
    const rivals = known.filter(({ method }) => method === answer.method);
    if (rivals.some((other) => rank(other) > rank(answer))) return;
    const stays = (other: Answer): boolean =>
      !rivals.includes(other) ||
      (rank(other) === rank(answer) &&
        !(isSame(other, answer) && other.accept === answer.accept && other.coded === answer.coded));
    this.answers.set(url, [...known.filter(stays), answer]);
  }

  /** The answers that a request may get. A HEAD that is not listed goes by the GET. */
  answersTo(url: string, method: string, accept: string | undefined): Answer[] {
    const all = this.answers.get(url) ?? [];
    const own = all.filter((answer) => answer.method === method);
    const listed = own.length === 0 && method === 'HEAD' ? all : own;
    const forms = [accept, undefined].map((form) => listed.filter((answer) => answer.accept === form));
    return forms.find((form) => form.length > 0) ?? listed;
  }

  /** Lists the repository if it is new. */
  refsOf(url: string): Map<string, Ref> {
    if (!this.repositories.has(url)) this.repositories.set(url, new Map());
    return this.repositories.get(url)!;
  }
}

export function isSame(a: Answer, b: Answer): boolean {
  return (
    a.status === b.status &&
    a.size === b.size &&
    a.sha256 === b.sha256 &&
    a.location === b.location &&
    a.version === b.version
  );
}

/** For a message. */
export function described({ status, size, sha256, location, version }: Answer): string {
  if (sha256) return `sha256:${sha256} (${size} bytes${status === 200 ? '' : `, status ${status}`})`;
  return `status ${status}${location ? ` to ${location}` : ''}${version ? ` with ${version}` : ''}`;
}

function rank({ status }: Answer): number {
  return status === 401 ? 1 : isSetback(status) ? 0 : 2;
}
