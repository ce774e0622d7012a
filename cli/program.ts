import { Command } from 'commander';
import { version } from '../config/version';
import { ConfigError, probablyMeant } from '../config/validate';
import { addConfigFlags } from './flags';

/** The command line. Each command's code is loaded only when it runs. `onRun` is called as `run` starts its command. */
export function createProgram(onRun: () => void): Command {
  const program = new Command('ngcache')
    .description('A caching forward proxy for browsers, build tools and CI. Without a command, it serves.')
    .version(version)
    .enablePositionalOptions()
    .showHelpAfterError('Run with --help for usage.')
    .helpCommand(true)
    .allowExcessArguments()
    .exitOverride();
  const serve = async (): Promise<void> => (await import('./commands/serve.js')).serve(sources());

  program.action(() => {
    const [unknown] = program.args;
    if (unknown === undefined) return serve();
    const meant = probablyMeant(
      unknown,
      program.commands.map((known) => known.name()),
    );
    throw new ConfigError(`There is no command "${unknown}"; ${meant ? `did you mean "${meant}"?` : 'see --help.'}`);
  });

  program.command('serve').description('run the proxy').action(serve);

  program
    .command('run')
    .description('run a command through a private proxy on the shared cache, with HTTPS cached and all presets on')
    .usage('[options] -- <command> [args...]')
    .argument('<command>')
    .argument('[args...]')
    .option('--lock <file>', 'write what the command downloads to this lock file')
    .option('--frozen', 'with --lock: give the command only those URLs, and only those bytes')
    .passThroughOptions()
    .action(async (command: string, args: string[], options) =>
      (await import('./commands/run.js')).run(sources(), command, args, options, onRun),
    );

  program
    .command('ca')
    .description("show the CA certificate's path and how to trust it")
    .option('--path', 'print the path alone')
    .option('--json', 'print JSON')
    .action(async (options: { path?: boolean; json?: boolean }) =>
      (await import('./commands/ca.js')).ca(sources(), options),
    );

  const command = (usage: string, description: string): Command =>
    program.command(usage).description(description).option('--json', 'print JSON');
  const header = [
    '-H, --header <field>',
    'a request field, as "Name: value"',
    (field: string, fields: string[]) => [...fields, field],
    [] as string[],
  ] as const;
  const filtered = (target: Command): Command =>
    target.option('--host <host>', 'of this host').option('--tag <tag>', 'with this tag');

  command('status', 'show whether the proxy is running, and what the cache holds')
    .option('--check', 'exit with 3 if the proxy is not running')
    .action(async (options) => (await import('./commands/inspect.js')).status(sources(), options));

  filtered(command('ls [prefix]', 'list entries'))
    .option('--search <text>', 'whose URL contains this text')
    .option('--sort <order>', 'url, recent, size or hits', 'url')
    .option('--limit <count>', 'at most this many', '100')
    .option('--all', 'without a limit')
    .action(async (prefix, options) => (await import('./commands/inspect.js')).ls(sources(), prefix, options));

  command('show <url>', 'show what is stored for a URL')
    .option('--body', 'write the stored body to standard output instead')
    .action(async (url, options) => (await import('./commands/inspect.js')).show(sources(), url, options));

  command('explain <url>', 'say why a URL was or was not cached, and what would happen now')
    .option('--fetch', 'fetch it first')
    .option(...header)
    .action(async (url, options) => (await import('./commands/inspect.js')).explain(sources(), url, options));

  command('tail', "follow the running proxy's traffic").action(async (options) =>
    (await import('./commands/inspect.js')).tail(sources(), options),
  );

  filtered(command('purge [url]', 'remove entries'))
    .option('--prefix <text>', 'whose URL starts with this text')
    .option('--all', 'every entry')
    .option('--soft', 'mark them stale instead')
    .action(async (url, options) => (await import('./commands/maintain.js')).purge(sources(), url, options));

  command('warm [urls-or-files...]', 'fetch URLs into the cache; a file, or - for standard input, lists one per line')
    .option('--concurrency <count>', 'how many at once', '8')
    .option(...header)
    .option('--lock <file>', 'fetch what this lock file lists, and check it')
    .option('--host <host>', 'with --lock: only what it lists of this host')
    .action(async (urls, options) =>
      options.lock === undefined
        ? (await import('./commands/warm.js')).warm(sources(), urls, options)
        : (await import('./commands/warm-lock.js')).warmLock(sources(), urls, options),
    );

  command('verify', 'check every stored byte against its checksum, and remove what is damaged')
    .option('--dry-run', 'remove nothing')
    .action(async (options) => (await import('./commands/maintain.js')).verify(sources(), options));

  filtered(command('export <file>', 'write the cache to a .warc.gz or .warc file, without anything personal'))
    .option('--prefix <text>', 'whose URL starts with this text')
    .option('--lock <file>', 'only the versions that this lock file lists')
    .action(async (file, options) => (await import('./commands/export.js')).exportCache(sources(), file, options));

  command('import <file>', 'add a WARC or HAR file to the cache').action(async (file, options) =>
    (await import('./commands/import.js')).importCache(sources(), file, options),
  );

  command('copy <source> <destinations...>', 'read a URL, file or - once, and write it to files, URLs or - at once')
    .option(...header)
    .option('--dest-header <field>', 'a request field for the destinations', header[2], [])
    .option('--if-match <etag>', 'write only over this version, or with * over any')
    .option('--if-none-match <etag>', 'write only if it is not this version, or with * only if there is none')
    .addHelpText(
      'after',
      '\nA URL is written with PUT. Prefix a destination with gzip: or gunzip: to convert, and then with post: to POST.',
    )
    .action(async (source, destinations, options) =>
      (await import('./commands/copy.js')).copyCommand(sources(), source, destinations, options),
    );

  command('bench', 'measure a proxy with a local origin: hits and uncacheable requests')
    .option('--proxy <url>', 'any running HTTP proxy; by default a private ngcache on an empty cache')
    .option('--origin-host <address>', "this machine's address as the proxy reaches it", '127.0.0.1')
    .option('--seconds <count>', 'per load', '3')
    .option('--connections <count>', 'at once', '50')
    .action(async (options) => (await import('./commands/bench.js')).bench(options));

  command('mirrors [name]', "list the mirrors, and print each client's configuration")
    .option('--client <tool>', 'print the configuration of this tool alone, such as npm or containerd')
    .option('--url <url>', 'where clients reach the proxy, such as https://cache.example:3128')
    .action(async (name, options) => (await import('./commands/mirrors.js')).mirrors(sources(), name, options));

  command('config', 'check the configuration and print the effective settings, secrets hidden').action(
    async (options) => (await import('./commands/config.js')).config(sources(), options),
  );

  program.addHelpText(
    'after',
    '\nExit codes: 0 done, 1 failed or not found, 2 bad usage or configuration, 3 the proxy is not running.',
  );
  for (const each of program.commands) each.allowExcessArguments(false);
  const sources = addConfigFlags(program);
  return program;
}
