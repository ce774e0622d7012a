import type { Origin } from '../../http/target';
import { HostList } from '../../config/host-list';
import type { Settings } from '../../config/schema';
import type { Authority } from './authority';

/** The `https` settings, ready to use. */
export class Interception {
  private readonly intercept: HostList;
  private readonly except: HostList;
  private loaded: Promise<Authority> | undefined;

  private constructor(private readonly settings: Settings['https']) {
    this.intercept = new HostList(settings.intercept);
    this.except = new HostList(settings.except);
  }

  static async load(settings: Settings['https']): Promise<Interception> {
    const interception = new Interception(settings);
    if (settings.intercept.length > 0 || settings.caCert !== null) await interception.authority();
    return interception;
  }

  covers(origin: Origin): boolean {
    return this.intercept.match(origin) !== undefined && this.except.match(origin) === undefined;
  }

  /** Loaded on demand: a proxy that intercepts nothing needs neither a CA nor the code for one. */
  authority(): Promise<Authority> {
    this.loaded ??= import('./authority.js').then(({ Authority }) => Authority.load(this.settings));
    this.loaded.catch(() => (this.loaded = undefined));
    return this.loaded;
  }
}
