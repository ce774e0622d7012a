import { describeMirrors } from '../../admin/mirrors';
import { type ConfigSources, loadSettings } from '../../config/sources';
import { ConfigError } from '../../config/validate';
import { MIRROR_CLIENTS, type MirrorSetup } from '../../protocols/mirrors/clients';
import { findProxy } from '../api';
import { type JsonOption, print, report, table, warn } from '../output';

/** `ngcache mirrors`: those of the running proxy, or else of the configuration. */
export async function mirrors(
  sources: ConfigSources,
  name: string | undefined,
  options: JsonOption & { client?: string; url?: string },
): Promise<void> {
  const { client, url } = options;
  const ids = MIRROR_CLIENTS.map(({ id }) => id);
  if (client !== undefined && !ids.includes(client))
    throw new ConfigError(`--client: expected one of ${ids.join(', ')}`);
  const settings = await loadSettings(sources);
  const isAsked = sources.flags.some(({ key }) => key.startsWith('mirrors'));
  const running = isAsked ? undefined : await findProxy(settings);
  const setup = running
    ? await running.call<MirrorSetup>('GET', '/api/mirrors', { name, url })
    : describeMirrors(settings, settings.listen, { name, url });
  if (setup.mirrors.length === 0 && !options.json) throw new Error('No mirrors are set. Try --mirrors npm,pypi,oci.');
  const clients = setup.clients.filter((each) => client === undefined || each.client === client);
  if (client === undefined || options.json) return report(options, { ...setup, clients }, overview);

  if (clients.length === 0)
    throw new Error(`No mirror is for ${client}. One of kind "files" says what it serves with "preset".`);
  if (clients.length > 1)
    throw new ConfigError(
      `Name one of the mirrors for ${client}: ${clients.flatMap((each) => each.mirrors).join(', ')}`,
    );
  warn(`This is for ${clients[0]!.place}.`);
  print(...clients[0]!.text.split('\n'));
}

function overview({ mirrors, clients }: MirrorSetup): string[] {
  return [
    ...table([
      ['NAME', 'KIND', 'URL', 'ORIGIN'],
      ...mirrors.map(({ name, kind, url, origin }) => [name, kind, url, origin]),
    ]),
    ...clients.flatMap(({ title, place, text }) => ['', `# ${title}, in ${place}`, ...text.split('\n')]),
  ];
}
