import { readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import type { Logger } from 'pino';
import * as z from 'zod';
import { fingerprint } from '../policy/sharing/credentials';
import { PRESET_NAMES, PRESETS } from '../policy/presets';
import { messageOf } from '../http/problem';
import type { Rule } from '../policy/rules/ruling';
import { makeDirectory } from './make-directory';
import { mirrorRules } from './mirror-rules';
import { ruleSchema, type RuleSetting } from './rule-schema';
import type { Settings } from './schema';
import { decodeText, parseJsonText, readTextFile } from './text-file';
import { cacheDirectory, ConfigError, isUrl, validate } from './validate';

const DEEPEST_INCLUDE = 8;
const ruleList = z.array(ruleSchema);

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
      const included = isUrl(source) ? await fromUrl(source) : parseRules(await readTextFile(source), source);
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
    const rules = parseRules(text, shown(url));
    await keepCopy(copy, text).catch((error) =>
      log.warn({ cause: messageOf(error) }, 'No copy of included rules could be kept'),
    );
    return rules;
  }

  const presets = PRESET_NAMES.filter((name) => settings.presets.includes(name));
  const listed = [...settings.rules, ...presets.flatMap((name) => validate(ruleList, PRESETS[name]))];
  return [...(await expand(listed, [])), ...mirrorRules(settings)];
}

function parseRules(text: string, name: string): RuleSetting[] {
  const { value = [], locate } = parseJsonText(text, name);
  return validate(ruleList, value, locate);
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
