import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { defaultSettings, settingSchemas } from './built-in';
import type { Settings } from './schema';
import { parseJsonText, readTextFile } from './text-file';
import { ConfigError, type JsonSchema, type KeyPath, probablyMeant } from './validate';

const DEFAULT_FILE = 'proxy.config.json';
/** The keys of a mirror that take something else than text. */
const MIRROR_TYPES = new Map([
  ['links', 'array'],
  ['forwardLogin', 'boolean'],
]);

/** A value from a flag or a variable. `source` is its name, for messages. */
export interface Override {
  readonly key: string;
  readonly text: string;
  readonly source: string;
}

export interface ConfigSources {
  readonly file: string | undefined;
  readonly flags: readonly Override[];
}

/** Flags override `NGCACHE_*` variables, which override the file. */
export async function loadSettings({ file: named, flags }: ConfigSources): Promise<Settings> {
  const file = configFile(named);
  const { value = {}, locate } = file ? parseJsonText(await readTextFile(file), file) : { locate: undefined };
  const overrides = [...fromEnvironment(), ...flags].flatMap(perMirror);
  if (!file && overrides.length === 0) return defaultSettings();
  if (isObject(value)) for (const override of overrides) apply(value, override);
  const overrideOf = (path: KeyPath): Override | undefined =>
    overrides.findLast(({ key }) => `${path.join('.')}.`.startsWith(`${key}.`));
  const baseOf = (path: KeyPath): string => (file && !overrideOf(path) ? dirname(resolve(file)) : process.cwd());
  const { validateSettings } = await import('./settings.js');
  return validateSettings(value, baseOf, (path) => overrideOf(path)?.source ?? locate?.(path));
}

export function configFile(named: string | undefined): string | undefined {
  return named ?? (process.env.NGCACHE_CONFIG || (existsSync(DEFAULT_FILE) ? DEFAULT_FILE : undefined));
}

/** `cache.maxSize` is `NGCACHE_CACHE_MAX_SIZE`. */
function variableFor(key: string): string {
  return `NGCACHE_${key.replace(/\.|(?<=[a-z\d])(?=[A-Z])/g, '_').toUpperCase()}`;
}

let leavesMemo: Map<string, JsonSchema> | undefined;

/** Every key that holds a value, with its schema. */
export function settingKeys(): Map<string, JsonSchema> {
  return (leavesMemo ??= new Map(settingSchemas()));
}

/** Warnings, not errors: the environment is not ngcache's alone. */
export function misspeltVariables(): string[] {
  const names = ownVariables();
  const known = names.length === 0 ? [] : ['NGCACHE_CONFIG', ...[...settingKeys().keys()].map(variableFor)];
  return names
    .filter((name) => !known.includes(name))
    .map((name) => {
      const meant = probablyMeant(name, known);
      return `${name} is not a setting, and is ignored${meant ? `; did you mean ${meant}?` : ''}`;
    });
}

function ownVariables(): string[] {
  return Object.keys(process.env).filter((name) => name.startsWith('NGCACHE_'));
}

function fromEnvironment(): Override[] {
  // Windows takes a name in any case.
  if (ownVariables().length === 0 && process.platform !== 'win32') return [];
  return [...settingKeys().keys()].flatMap((key) => {
    const source = variableFor(key);
    const text = process.env[source];
    return text ? [{ key, text, source }] : [];
  });
}

/** A list of ready-made mirrors adds to those of the file, so each is an override of its own. */
function perMirror(override: Override): Override[] {
  if (override.key !== 'mirrors' || /^\s*[[{]/.test(override.text)) return [override];
  const names = override.text.split(',').flatMap((name) => name.trim() || []);
  return names.map((name) => ({ ...override, key: `mirrors.${name}`, text: 'true' }));
}

function apply(config: Record<string, unknown>, { key, text, source }: Override): void {
  const path = key.split('.');
  const name = path.pop()!;
  const isOfMirror = path[0] === 'mirrors';
  if (isOfMirror && Array.isArray(config.mirrors))
    config.mirrors = Object.fromEntries(config.mirrors.map((listed) => [listed, true]));
  let section = config;
  for (const step of path) {
    const next = Object.hasOwn(section, step) ? section[step] : (section[step] = Object.create(null));
    // The validator reports a section of the wrong type.
    if (!isObject(next)) return;
    section = next;
  }
  if (!isOfMirror) section[name] = interpret(text, settingKeys().get(key) ?? {}, source);
  // A private mirror must not turn into the public one of the same name.
  else if (!(text === 'true' && isObject(section[name])))
    section[name] = interpret(text, { type: path.length === 1 ? 'boolean' : MIRROR_TYPES.get(name) }, source);
}

/** Text stays text unless the key takes something else. A list is JSON or separated by commas. */
function interpret(text: string, schema: JsonSchema, source: string): unknown {
  const typesOf = (node: JsonSchema): string[] => node.anyOf?.flatMap(typesOf) ?? [node.type ?? []].flat();
  const types = typesOf(schema);
  if (types.includes('null') && text === 'null') return null;
  if (types.includes('integer') && /^-?\d+$/.test(text)) return Number(text);
  if (types.includes('boolean')) {
    if (!/^(?:true|false|1|0|yes|no|on|off)$/i.test(text)) throw new ConfigError(`${source}: expected true or false`);
    return /^(?:true|1|yes|on)$/i.test(text);
  }
  if (types.includes('object') && /^\s*\{/.test(text)) return parseJsonText(text, source).value;
  if (!types.includes('array')) return text;
  if (/^\[\s*(?:["{\]]|[\d\s,]+\])/.test(text)) return parseJsonText(text, source).value;
  return text.split(',').flatMap((item) => (item.trim() ? [interpret(item.trim(), schema.items ?? {}, source)] : []));
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
