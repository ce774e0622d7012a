import { PRESET_NAMES } from '../policy/presets';
import type { Rule } from '../policy/rules/ruling';
import { mirroredRules, presetRules } from './built-in';
import type { MirrorSetting } from './mirror-schema';
import type { Settings } from './schema';

/**
 * The rules that mirrors add, after all others. They hold for the mirrors' URLs whoever asks, so that a proxy client
 * finds the same entries on the same terms.
 */
export function mirrorRules({ mirrors, presets }: Settings): Rule[] {
  if (Object.keys(mirrors).length === 0) return [];
  const [general, mirrored] = [presetRules(), mirroredRules()];
  const ofPresets = PRESET_NAMES.flatMap((preset) => {
    const within = Object.values(mirrors).flatMap((mirror) => (mirror.preset === preset ? prefixesOf(mirror) : []));
    if (within.length === 0) return [];
    return [presets.includes(preset) ? [] : general[preset], mirrored[preset] ?? []]
      .flat()
      .map(({ match = {}, ...rule }): Rule => ({ ...rule, match, within }));
  });
  return [...ofPresets, ...Object.entries(mirrors).flatMap(([name, mirror]) => loginRules(name, mirror))];
}

function loginRules(name: string, mirror: MirrorSetting): Rule[] {
  const own = `${new URL(mirror.origin).origin}/`;
  const prefixes = prefixesOf(mirror).filter((prefix) => prefix.startsWith(own));
  const guard = { name: `mirrors.${name}.guard`, match: {}, guardsLogins: true };
  // A registry gets a client's login only after it has refused a request without, whatever it then calls public.
  if (!mirror.login) return mirror.kind === 'oci' ? [{ ...guard, within: prefixes }] : [];
  // The login goes to any URL of the host, such as one that a filter has changed.
  return [
    { name: `mirrors.${name}.login`, match: {}, within: prefixes, keep: true },
    { ...guard, within: [own] },
  ];
}

/** The name of a mirror that serves this URL of an origin. */
export function mirrorServing({ mirrors }: Settings, url: string): string | undefined {
  return Object.entries(mirrors).find(([, mirror]) => prefixesOf(mirror).some((prefix) => url.startsWith(prefix)))?.[0];
}

function prefixesOf({ kind, origin, links }: MirrorSetting): string[] {
  // The path of a registry's origin is the start of its repositories' names.
  if (kind === 'oci') return [`${origin.replace(/^\w+:\/\/[^/]+/, '$&/v2')}/`];
  return [origin, ...links].map((url) => `${url}/`);
}
