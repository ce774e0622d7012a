/** A line of a tool's configuration file that sets something. */
export interface Entry {
  readonly section: string;
  readonly key: string;
  readonly value: string;
}

const SECTION = /^\[+([^\]]*)\]/;
const SETTING = /^(?![#;])["']?(:?[^\s=:"']+)["']?\s*[=:\s]\s*(.*)$/;
const QUOTED = /^"((?:[^"\\]|\\.)*)"|^'([^']*)'/;

/**
 * Reads `key = value`, `key: value` and `key value` lines. That is as much of INI, TOML, YAML and the rc formats as it
 * takes to find a path or a URL, and unlike a parser it refuses no file.
 */
export function entriesIn(text: string): Entry[] {
  const entries: Entry[] = [];
  let section = '';
  for (const line of text.split('\n').map((line) => line.trim())) {
    section = SECTION.exec(line)?.[1]!.trim() ?? section;
    const [, key, rest = ''] = SETTING.exec(line) ?? [];
    if (key === undefined || line.startsWith('[')) continue;
    const [, escaped, literal] = QUOTED.exec(rest) ?? [];
    const value = escaped?.replace(/\\([\\"n])/g, (_, next: string) => (next === 'n' ? '\n' : next)) ?? literal;
    entries.push({ section, key, value: value ?? rest.replace(/\s+[#;].*/, '') });
  }
  return entries;
}

/** The values of the matching keys. Within a text the last comes first, as it is the one in force. */
export function valuesIn(texts: readonly string[], key: RegExp, section: RegExp = /^/): string[] {
  return texts.flatMap((text) =>
    entriesIn(text)
      .filter((entry) => key.test(entry.key) && section.test(entry.section))
      .map((entry) => entry.value)
      .reverse(),
  );
}
