/** RFC 9110 §8.8.3. `value` is the text between the quotes. */
export interface EntityTag {
  value: string;
  weak: boolean;
}

const TAG = /^(W\/)?"([^"]*)"$/;
// Entity tags have no escapes, so the general list splitter does not fit them.
const LIST_MEMBER = /(?:^|,)[ \t]*(W\/)?"([^"]*)"[ \t]*(?=,|$)/g;

export function parseEntityTag(text: string | undefined): EntityTag | undefined {
  const match = text === undefined ? null : TAG.exec(text);
  return match ? { value: match[2]!, weak: match[1] !== undefined } : undefined;
}

/** The value of If-Match or If-None-Match. Malformed members match nothing. */
export function parseEntityTags(text: string | undefined): EntityTag[] | '*' | undefined {
  if (text === undefined || text === '*') return text;
  return [...text.matchAll(LIST_MEMBER)].map((match) => ({ value: match[2]!, weak: match[1] !== undefined }));
}

export function formatEntityTag(tag: EntityTag): string {
  return `${tag.weak ? 'W/' : ''}"${tag.value}"`;
}

export function weakMatch(a: EntityTag, b: EntityTag | undefined): boolean {
  return a.value === b?.value;
}

export function strongMatch(a: EntityTag, b: EntityTag | undefined): boolean {
  return !a.weak && b?.weak === false && a.value === b.value;
}
