import { type Command, InvalidArgumentError, Option } from 'commander';
import type { ConfigSources, Override } from '../config/sources';

/** The settings that have a flag of their own. Any other takes `--set`. */
const FLAGS: readonly (readonly [flag: string, key: string, help: string])[] = [
  ['--listen <address>', 'listen', 'where the proxy listens (127.0.0.1:3128)'],
  ['--admin-listen <address>', 'admin.listen', 'where the admin API listens (127.0.0.1:3129)'],
  ['--workers <count>', 'workers', 'how many processes serve, or auto for one per core (1)'],
  ['--cache-dir <path>', 'cache.dir', "the cache directory (the user's)"],
  ['--max-size <size>', 'cache.maxSize', 'the most to keep on disk (10GiB)'],
  ['--memory-size <size>', 'cache.memorySize', 'the most to keep in memory (256MiB)'],
  ['--bucket <url>', 'cache.bucket', 'an S3 bucket to share the cache through, as s3://name/prefix'],
  ['--bucket-read-only', 'cache.bucketReadOnly', 'never write to the bucket'],
  ['--offline', 'cache.offline', 'serve only what is stored, and connect to nothing'],
  ['--intercept <hosts>', 'https.intercept', 'hosts whose HTTPS is decrypted and cached, separated by commas'],
  ['--presets <names>', 'presets', 'ready-made rules, such as npm,apt'],
  ['--mirrors <names>', 'mirrors', 'ready-made mirrors, such as npm,pypi,oci'],
  ['--log-level <level>', 'log.level', 'silent, error, warn, info or debug (info)'],
];

/** Adds the flags that every command takes, and returns a way to read them once the command line is parsed. */
export function addConfigFlags(program: Command): () => ConfigSources {
  const flags: Override[] = [];
  let file: string | undefined;
  const add = (command: Command): void => {
    command.optionsGroup('Configuration:');
    command.option('--config <file>', 'the configuration file (./proxy.config.json if present)');
    command.on('option:config', (name: string) => (file = name));
    for (const [flag, key, help] of FLAGS) {
      const option = new Option(flag, help);
      command.addOption(option);
      command.on(`option:${option.name()}`, (text?: string) =>
        flags.push({ key, text: text ?? 'true', source: option.long! }),
      );
    }
    command.option('--set <key=value>', 'any other setting, such as timeouts.connect=5s', (pair) => {
      const [, key, text] = /^([\w.]+)=(.*)$/s.exec(pair) ?? [];
      if (key === undefined) throw new InvalidArgumentError('Expected key=value.');
      flags.push({ key, text: text!, source: '--set' });
    });
  };
  // No other command can be run or be asked for its help.
  const named = program.commands.filter((command) => process.argv.includes(command.name()));
  for (const command of [program, ...named]) add(command);
  return () => ({ file, flags });
}
