import { readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import type { Logger } from 'pino';
import { fingerprint } from '../policy/sharing/credentials';
import { PRESET_NAMES } from '../policy/presets';
import { messageOf } from '../http/problem';
import type { Rule } from '../policy/rules/ruling';
import { presetRules } from './built-in';
import { makeDirectory } from './make-directory';
import { mirrorRules } from './mirror-rules';
import type { RuleSetting } from './rule-schema';
import type { Settings } from './schema';
import { decodeText, parseJsonText, readTextFile } from './text-file';
import { cacheDirectory, ConfigError, isUrl, validate } from './validate';

const DEEPEST_INCLUDE = 8;

type FetchFile = (url: string) => Promise<Buffer>;

/** The configured rules with their includes spelled out, followed by the presets and the rules of mirrors. */
export async function gatherRules(settings: Settings, fetchFile: FetchFile, log: Logger): Promise<Rule[]> {
  const copies = join(cacheDirectory(settings), 'includes');

  async function expand(rules: readonly RuleSetting[], chain: readonly string[]): Promise<Rule[]> {
    const parent = chain.at(-1);
    const result: Rule[] = [];
    for (const [index, { include, match = {}, ...rule }] of rules.entries()) {
      if (include === undefined) {
        result.push({ name: `${parent === undefined ? 'rules' : shown(parent)}[${index}]`, ...rule, match });
        continue;
      }
      const source = locate(include, parent);
      if (chain.includes(source) || chain.length >= DEEPEST_INCLUDE) {
        throw new ConfigError(`${shown(source)}: includes itself, or is included more than ${DEEPEST_INCLUDE} deep`);
      }
      const included = await (isUrl(source) ? fromUrl(source) : parseRules(await readTextFile(source), source));
      result.push(...(await expand(included, [...chain, source])));
    }
    return result;
  }

  /** The last good copy stands in while the server cannot be reached, and offline. */
  async function fromUrl(url: string): Promise<RuleSetting[]> {
    const copy = join(copies, `${fingerprint(url)}.json`);
    let bytes: Buffer;
    try {
      bytes = await fetchFile(url);
    } catch (error) {
      const kept = await readFile(copy, 'utf8').catch(() => undefined);
      if (kept === undefined) throw new ConfigError(`${shown(url)}: cannot be included: ${messageOf(error)}`);
      log.warn({ include: shown(url), cause: messageOf(error) }, 'Rules cannot be fetched; using the last copy');
      return parseRules(kept, shown(url));
    }
    const text = decodeText(bytes, shown(url));
    const rules = await parseRules(text, shown(url));
    await keepCopy(copy, text).catch((error) =>
      log.warn({ cause: messageOf(error) }, 'No copy of included rules could be kept'),
    );
    return rules;
  }

  const presets = PRESET_NAMES.filter((name) => settings.presets.includes(name));
  const builtIn = presets.length > 0 ? presetRules() : undefined;
  const listed = [...settings.rules, ...presets.flatMap((name) => builtIn![name])];
  return [...(await expand(listed, [])), ...mirrorRules(settings)];
}

async function parseRules(text: string, name: string): Promise<RuleSetting[]> {
  const { value = [], locate } = parseJsonText(text, name);
  const { ruleListSchema } = await import('./rule-schema.js');
  return validate(ruleListSchema, value, locate);
}

/** Rules from a server can name other URLs, but never a file of this machine. */
function locate(include: string, parent: string | undefined): string {
  if (parent === undefined || isUrl(include)) return include;
  if (!isUrl(parent)) return resolve(dirname(parent), include);
  const url = URL.canParse(include, parent) ? new URL(include, parent).href : '';
  if (!isUrl(url)) throw new ConfigError(`${shown(parent)}: can include only http: and https: URLs`);
  return url;
}

function shown(source: string): string {
  return isUrl(source) ? source.replace(/\/\/[^/]*@/, '//').replace(/\?.*/, '') : source;
}

async function keepCopy(path: string, text: string): Promise<void> {
  makeDirectory(dirname(path));
  await writeFile(`${path}.${process.pid}`, text);
  await rename(`${path}.${process.pid}`, path);
}
