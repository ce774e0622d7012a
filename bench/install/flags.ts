import type { Command } from 'commander';
import { benchmark, choiceOption, type CommonFlags, count, positive } from '../harness/command';

export interface Flags extends CommonFlags {
  only: string[];
  ways: string[];
  mbits: number;
  delay: number;
  rounds: number;
}

export function commandLine(): Command {
  return benchmark('bench:install', 'install', 'npm ci and pip install over a limited link, direct and through caches.')
    .addOption(choiceOption('--only <tools>', ['npm', 'pip']))
    .addOption(choiceOption('--ways <names>', ['run', 'mirror', 'verdaccio']))
    .option('--mbits <rate>', 'rate of the link, in Mbit/s', positive, 100)
    .option('--delay <ms>', 'round trip of the link', positive, 50)
    .option('--rounds <count>', 'runs per case', count, 3);
}
