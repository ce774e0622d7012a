import * as z from 'zod';
import { FIELD_NAME, FIELD_VALUE } from '../http/fields';
import { needsResponse } from '../policy/rules/ruling';
import { urlPattern } from '../policy/rules/url-pattern';
import { isCredential } from '../policy/sharing/credentials';
import { checkedBy, duration, several, tag } from './values';

/** These frame or route a message, so changing them would corrupt it. */
const UNTOUCHABLE =
  /^(?:host|connection|upgrade|expect|te|trailer|transfer-encoding|content-(?:length|range|encoding)|(?:if-)?range)$/i;
/** Actions that are over by the time there is a status or a content type. */
const BEFORE_RESPONSE = [
  'dropQuery',
  'key',
  'rewrite',
  'followRedirects',
  'sha256',
  'marksStale',
  'requestFields',
  'lock',
] as const;

const fieldEdits = z.record(
  z
    .string()
    .regex(FIELD_NAME, 'is not a field name')
    .refine((name) => !UNTOUCHABLE.test(name), 'cannot be changed by a rule'),
  z.string().regex(FIELD_VALUE, 'is not a field value').nullable(),
);
const urlTemplate = z.string().regex(/^https?:\/\/[\x21-\x7e]+$/, 'expected a URL such as "https://example.com/$1"');

const match = z.strictObject({
  url: several(checkedBy(urlPattern)).optional().describe('URL patterns, in which * stands for any text.'),
  regex: checkedBy((text) => new RegExp(text))
    .optional()
    .describe('A regular expression for the whole URL.'),
  method: several(z.string().toUpperCase().regex(FIELD_NAME, 'is not a method')).optional(),
  status: several(z.int().min(200).max(599)).optional(),
  contentType: several(z.string().regex(/^[^\s/;]+\/[^\s/;]+$/, 'expected a type such as "image/*"')).optional(),
});

export const ruleSchema = z
  .strictObject({
    name: z.string().optional().describe('Shown by explain and in refusals.'),
    include: z.string().min(1).optional().describe('A file or URL that holds a list of rules.'),
    match: match.optional(),
    deny: z.boolean().optional(),
    bypass: z.boolean().optional(),
    lock: z.union([z.boolean(), z.literal('unless-token')]).optional(),
    ttl: duration.optional(),
    minTtl: duration.optional(),
    maxTtl: duration.optional(),
    immutable: z.boolean().optional(),
    validate: z.boolean().optional(),
    keep: z.boolean().optional(),
    dropQuery: several(z.string().min(1)).optional(),
    key: urlTemplate.optional(),
    rewrite: urlTemplate.optional(),
    followRedirects: z.boolean().optional(),
    ignoreRedirectPrivate: z
      .boolean()
      .optional()
      .describe('For an anonymous request, disregard "private" on followed redirects and on a file at another origin.'),
    ignoreRedirectVary: several(
      z
        .string()
        .toLowerCase()
        .regex(FIELD_NAME, 'is not a field name')
        .refine((name) => name !== '*' && !isCredential(name), 'cannot be ignored: it may tell users apart'),
    )
      .optional()
      .describe('Request fields that do not change where a followed redirect leads, although its Vary names them.'),
    sha256: z
      .string()
      .regex(/^(?:\$[1-9]|[\da-f]{64})$/i, 'expected "$1" or 64 hex digits')
      .optional(),
    marksStale: several(
      z.string().regex(/^(?:https?:\/\/|\$[1-9])[\x21-\x7e]*$/, 'expected the start of a URL, such as "$1/pool/"'),
    )
      .optional()
      .describe('URL prefixes whose entries are marked stale when the content of the matching URL changes.'),
    requestFields: fieldEdits.optional(),
    responseFields: fieldEdits.optional(),
    tags: several(tag).optional(),
  })
  .superRefine((rule, context) => {
    const refuse = (message: string, ...path: string[]): void => context.addIssue({ code: 'custom', message, path });
    const actions = Object.keys(rule).filter((key) => key !== 'name' && key !== 'match');
    if (rule.include !== undefined)
      return actions.length > 1 || rule.match ? refuse('must stand alone', 'include') : undefined;
    if (!rule.match) return refuse('needs "match"; write "match": {} for every request');
    if (actions.length === 0) refuse('has no action');
    if (rule.match.url && rule.match.regex) refuse('takes url or regex, not both', 'match');
    if (rule.validate && (rule.ttl ?? rule.minTtl ?? (rule.immutable || undefined)) !== undefined) {
      refuse('contradicts ttl, minTtl and immutable', 'validate');
    }
    if ((rule.minTtl ?? 0) > (rule.maxTtl ?? Infinity)) refuse('is longer than maxTtl', 'minTtl');
    for (const action of ['ignoreRedirectPrivate', 'ignoreRedirectVary'] as const) {
      if (rule[action] && !rule.followRedirects) refuse('needs "followRedirects": true in the same rule', action);
    }
    for (const action of needsResponse({ match: rule.match }) ? BEFORE_RESPONSE : []) {
      if (rule[action] !== undefined) refuse('acts before there is a status or content type to match', action);
    }
    const patterns = rule.match.url?.map((pattern) => urlPattern(pattern).source) ?? [rule.match.regex ?? ''];
    const groups = Math.min(...patterns.map((source) => new RegExp(`${source}|`).exec('')!.length - 1));
    for (const action of ['key', 'rewrite', 'sha256', 'marksStale'] as const) {
      const missing = rule[action]
        ?.toString()
        .match(/\$[1-9]/g)
        ?.find((group) => Number(group[1]) > groups);
      if (missing) refuse(`uses ${missing}, but the match has only ${groups} * or groups`, action);
    }
  });

export const ruleListSchema = z.array(ruleSchema);

export type RuleSetting = z.output<typeof ruleSchema>;
