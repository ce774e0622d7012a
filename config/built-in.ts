// What follows from the program alone. bundle.mjs calls each function here and bundles its result in its place, so a
// command loads the schemas only to check what a user wrote. Each must take no argument, and return plain JSON.

import { PRESETS, type PresetName } from '../policy/presets';
import mirrored from '../policy/presets/mirrored.json';
import { ruleListSchema, type RuleSetting } from './rule-schema';
import { type Settings, settingsSchema } from './schema';
import { jsonSchemaOf, type JsonSchema, validate } from './validate';

export function defaultSettings(): Settings {
  return validate(settingsSchema, {});
}

/** Every key that holds a value, with its schema. */
export function settingSchemas(): [key: string, schema: JsonSchema][] {
  const leaves = (schema: JsonSchema, prefix: string): [string, JsonSchema][] =>
    Object.entries(schema.properties ?? {}).flatMap(([name, node]) =>
      node.properties ? leaves(node, `${prefix}${name}.`) : name === '$schema' ? [] : [[prefix + name, node]],
    );
  return leaves(jsonSchemaOf(settingsSchema), '');
}

export function presetRules(): Record<PresetName, RuleSetting[]> {
  return rulesIn(PRESETS);
}

/** What a preset can say of any host, once that is known to be a registry of its kind. */
export function mirroredRules(): Partial<Record<PresetName, RuleSetting[]>> {
  return rulesIn(mirrored);
}

function rulesIn<Name extends string>(lists: Record<Name, unknown>): Record<Name, RuleSetting[]> {
  const checked = Object.entries(lists).map(([name, rules]) => [name, validate(ruleListSchema, rules)]);
  return Object.fromEntries(checked) as Record<Name, RuleSetting[]>;
}
