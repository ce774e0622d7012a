/** System properties, by name. */
export type Properties = Record<string, string | undefined>;

export const TRUST_STORE = 'javax.net.ssl.trustStore';

/** Those that a line of options sets with `-D`. */
export function propertiesIn(options: string): Properties {
  const words = options.match(/(?:"[^"]*"|'[^']*'|\S)+/g) ?? [];
  const found = words.map((word) => /(?:^|=)-D([^=]+)=(.*)/s.exec(word.replace(/"([^"]*)"|'([^']*)'/g, '$1$2')));
  return Object.fromEntries(found.flatMap((match) => (match ? [[match[1]!, match[2]]] : [])));
}

export function optionsOf(properties: Properties): string {
  const options = Object.entries(properties).map(([key, value]) => `-D${key}=${value}`);
  return options.map((option) => (/[\s']/.test(option) ? `"${option}"` : option)).join(' ');
}
