#!/usr/bin/env node
import { launch } from '../server/launch';

launch('cli/start.js', /^[a-z]{1,12}$/.exec(process.argv[2] ?? '')?.[0] ?? 'default');
