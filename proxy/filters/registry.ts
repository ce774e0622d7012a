import { existsSync } from 'node:fs';
import { messageOf } from '../../http/problem';
import { urlPattern } from '../../policy/rules/url-pattern';
import { ConfigError } from '../../config/validate';
import { importFile } from './import-file';
import type { Filter, FilterHost, Plugin } from './types';

export interface CompiledFilter {
  readonly filter: Filter;
  matches(url: string): boolean;
}

export function compileFilter(filter: Filter): CompiledFilter {
  const steps = (['before', 'after'] as const).filter((step) => filter?.[step] !== undefined);
  if (steps.length === 0 || steps.some((step) => typeof filter[step] !== 'function')) {
    throw new TypeError('A filter is an object with a "before" or an "after" function.');
  }
  const patterns = filter.url === undefined ? undefined : [filter.url].flat().map(urlPattern);
  return { filter, matches: (url) => patterns?.some((pattern) => pattern.test(url)) ?? true };
}

export class FilterRegistry implements FilterHost {
  filters: readonly CompiledFilter[] = [];

  readonly use = (filter: Filter): (() => void) => {
    const compiled = compileFilter(filter);
    this.filters = [...this.filters, compiled];
    return () => void (this.filters = this.filters.filter((other) => other !== compiled));
  };
}

export async function loadPlugins(paths: readonly string[]): Promise<FilterRegistry> {
  const registry = new FilterRegistry();
  for (const path of paths) {
    try {
      if (!existsSync(path)) throw new Error('no such file');
      const { default: exported } = (await importFile(path)) as {
        default?: Plugin | { default?: Plugin };
      };
      // Compiled CommonJS has its default export one level further down.
      const plugin = typeof exported === 'function' ? exported : exported?.default;
      if (typeof plugin !== 'function') throw new Error('its default export is not a function');
      await plugin({ use: registry.use });
    } catch (error) {
      throw new ConfigError(`plugins: ${path}: ${messageOf(error)}`, { cause: error });
    }
  }
  return registry;
}
