import { namePattern } from '../policy/rules/url-pattern';
import type { Preferences } from './types';

/** RFC 9110 §12.5 */
export function statePreferences(headers: Headers, preferences: Preferences): void {
  const { types, refusedTypes, encodings, refusedEncodings, languages, charsets, range } = preferences;
  const state = (
    name: string,
    allowed: readonly string[] | undefined,
    refused: readonly string[] = [],
    any: string[] = [],
  ): void => {
    if (!allowed && refused.length === 0) return;
    const weighted =
      allowed?.map((value, index) => (index === 0 ? value : `${value};q=${Math.max(1, 10 - index) / 10}`)) ?? any;
    headers.set(name, [...weighted, ...refused.map((value) => `${value};q=0`)].join(', '));
  };
  state('accept', types, refusedTypes, ['*/*']);
  state(
    'accept-encoding',
    encodings,
    refusedEncodings,
    ['gzip', 'br'].filter((coding) => !refusedEncodings?.includes(coding)),
  );
  state('accept-language', languages);
  state('accept-charset', charsets);
  if (!range) return;
  const { first, last } = range;
  if (
    !Number.isSafeInteger(first) ||
    first < 0 ||
    (last !== undefined && !(Number.isSafeInteger(last) && last >= first))
  ) {
    throw new RangeError(`prefer.range: ${first} to ${last} is not a range of bytes`);
  }
  headers.set('range', `bytes=${first}-${last ?? ''}`);
}

/** How a response falls short of the preferences, if it does. Origins are free to ignore them. */
export function unmetPreference({ status, headers }: Response, preferences: Preferences): string | undefined {
  if (status === 406) return 'has no acceptable variant (406)';
  if (status === 416 && preferences.range) return 'does not have that range (416)';
  if (status !== 200 && status !== 206) return undefined;
  const list = (name: string): string[] =>
    headers
      .get(name)
      ?.split(',')
      .map((member) => member.trim()) ?? [];
  const among = (value: string, patterns: readonly string[] | undefined): boolean | undefined =>
    patterns?.some((pattern) => namePattern(pattern).test(value));

  const contentType = headers.get('content-type') ?? 'application/octet-stream';
  const type = contentType.split(';')[0]!.trim();
  if (among(type, preferences.refusedTypes) || among(type, preferences.types) === false) return `has the type ${type}`;
  const [coding = 'identity'] = list('content-encoding');
  // RFC 9110 §12.5.3: no coding at all is acceptable unless it is refused.
  if (
    among(coding, preferences.refusedEncodings) ||
    (coding !== 'identity' && among(coding, preferences.encodings) === false)
  ) {
    return `has the encoding ${coding}`;
  }
  const languages = list('content-language');
  const wanted = preferences.languages?.flatMap((language) => [language, `${language}-*`]);
  if (languages.length > 0 && languages.every((language) => among(language, wanted) === false))
    return `is in ${languages.join(', ')}`;
  const charset = /;\s*charset="?([^";\s]+)/i.exec(contentType)?.[1];
  return charset && among(charset, preferences.charsets) === false ? `has the charset ${charset}` : undefined;
}
