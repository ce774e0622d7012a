import { homedir } from 'node:os';
import { join } from 'node:path';
import { closest, distance } from 'fastest-levenshtein';
import type * as z from 'zod';
import type { Settings } from './schema';

export type KeyPath = readonly (string | number)[];

/** The configuration, or a file that it names, cannot be used. The message says where and why. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';
}

/** Says where a key was set, such as `proxy.config.json:7`. */
export type Locate = (path: KeyPath) => string | undefined;

export interface JsonSchema {
  type?: string | string[];
  properties?: Record<string, JsonSchema>;
  required?: string[];
  items?: JsonSchema;
  additionalProperties?: JsonSchema | boolean;
  anyOf?: JsonSchema[];
}

export function validate<Schema extends z.ZodType>(schema: Schema, input: unknown, locate?: Locate): z.output<Schema> {
  // Compiling a parser costs more than it saves on one use.
  const result = schema.safeParse(input, { reportInput: true, jitless: true });
  if (result.success) return result.data;
  const lines = result.error.issues
    .flatMap((issue) => explain(issue, [], schema))
    .map(({ path, cause }) => [locate?.(path), formatPath(path), cause].filter(Boolean).join(': '));
  throw new ConfigError(lines.join('\n'));
}

export function jsonSchemaOf(schema: z.ZodType): JsonSchema {
  return schema.toJSONSchema({ io: 'input', target: 'draft-7' }) as JsonSchema;
}

export function formatPath(path: KeyPath): string {
  return path.map((key, index) => (typeof key === 'number' ? `[${key}]` : `${index ? '.' : ''}${key}`)).join('');
}

export function isUrl(text: string): boolean {
  return /^https?:\/\//i.test(text);
}

export function cacheDirectory(settings: Settings): string {
  return settings.cache.dir ?? userDirectory('cache');
}

/** Where the platform keeps a user's caches, or data that cannot be fetched again. */
export function userDirectory(kind: 'cache' | 'data'): string {
  const { XDG_CACHE_HOME, XDG_DATA_HOME, LOCALAPPDATA } = process.env;
  const chosen = kind === 'cache' ? XDG_CACHE_HOME : XDG_DATA_HOME;
  if (chosen) return join(chosen, 'ngcache');
  if (process.platform === 'win32') return join(LOCALAPPDATA ?? join(homedir(), 'AppData', 'Local'), 'ngcache', kind);
  if (process.platform === 'darwin') {
    return join(homedir(), 'Library', kind === 'cache' ? 'Caches' : 'Application Support', 'ngcache');
  }
  return join(homedir(), kind === 'cache' ? '.cache' : join('.local', 'share'), 'ngcache');
}

/** The candidate that a misspelt name probably stands for. */
export function probablyMeant(name: string, candidates: readonly string[]): string | undefined {
  const plain = (text: string): string => text.toLowerCase().replace(/[-_]/g, '');
  if (candidates.length === 0) return undefined;
  const nearest = closest(plain(name), candidates.map(plain));
  const isClose = distance(plain(name), nearest) <= Math.max(2, name.length / 3);
  const contains = (candidate: string): boolean =>
    plain(candidate).includes(plain(name)) || plain(name).includes(plain(candidate));
  return candidates.find((candidate) => (isClose ? plain(candidate) === nearest : contains(candidate)));
}

/** The complaint about options that a program passed, if one of them is not known. */
export function firstUnknownKey(options: object, known: readonly string[]): string | undefined {
  const key = Object.keys(options).find((name) => !known.includes(name));
  return key && `${key}: ${advice(probablyMeant(key, known), known)}`;
}

function explain(issue: z.core.$ZodIssue, base: KeyPath, schema: z.ZodType): { path: KeyPath; cause: string }[] {
  const path = [...base, ...(issue.path as KeyPath)];
  if (issue.code === 'invalid_union') {
    // The branch whose type fits is the one that was meant.
    const meant = issue.errors.find(
      (issues) => !issues.some((inner) => inner.code === 'invalid_type' && inner.path.length === 0),
    );
    if (meant) return meant.flatMap((inner) => explain(inner, path, schema));
  }
  if (issue.code === 'unrecognized_keys')
    return issue.keys.map((key) => ({ path: [...path, key], cause: unknownKey(key, path, schema) }));
  if (issue.code === 'invalid_type') {
    const expected = { int: 'a whole number', boolean: 'true or false', array: 'a list', object: 'an object' }[
      issue.expected as string
    ];
    return [{ path, cause: `expected ${expected ?? `a ${issue.expected}`}, found ${kindOf(issue.input)}` }];
  }
  const cause = issue.code === 'invalid_key' ? issue.issues[0]!.message : issue.message;
  return [{ path, cause: cause.replace(/^Invalid option: /, '') }];
}

function unknownKey(key: string, parent: KeyPath, schema: z.ZodType): string {
  const root = jsonSchemaOf(schema);
  const here = parent.reduce<JsonSchema | undefined>(
    (node, step) => (typeof step === 'number' ? node?.items : objectIn(memberOf(node, step))),
    root,
  );
  const siblings = Object.keys(here?.properties ?? {}).filter((name) => name !== '$schema');
  const [, section = '', inner] = /^(\w+)\.(\w+)$/.exec(key) ?? [];
  if (siblings.includes(section)) return `unknown key; write it nested, as "${section}": { "${inner}": … }`;
  const meant = inSection(here, key) ?? probablyMeant(key, siblings) ?? inSection(root, key);
  return advice(meant, siblings);
}

function memberOf(node: JsonSchema | undefined, key: string): JsonSchema | undefined {
  return (
    node?.properties?.[key] ?? (typeof node?.additionalProperties === 'object' ? node.additionalProperties : undefined)
  );
}

/** Of several forms, the one that has keys. */
function objectIn(node: JsonSchema | undefined): JsonSchema | undefined {
  return node?.anyOf?.find(({ type }) => type === 'object') ?? node;
}

function advice(meant: string | undefined, known: readonly string[]): string {
  return `unknown key; ${meant ? `did you mean "${meant}"?` : `the keys here are ${known.join(', ')}`}`;
}

/** The key's path, if one of the node's sections has it. */
function inSection(node: JsonSchema | undefined, key: string): string | undefined {
  const found = Object.entries(node?.properties ?? {}).find(([, { properties = {} }]) =>
    Object.hasOwn(properties, key),
  );
  return found && `${found[0]}.${key}`;
}

function kindOf(value: unknown): string {
  if (value === undefined) return 'nothing';
  if (typeof value === 'string') return 'text in quotes';
  if (Array.isArray(value)) return 'a list';
  return typeof value === 'object' && value !== null ? 'an object' : String(value);
}
