import { spawnSync } from 'node:child_process';
import { findProgram, installHint } from '../harness/programs';
import type { Ability, Contender } from './contract';
import { startNginx } from './nginx';
import { startSquid } from './squid';
import { startTrafficServer } from './traffic-server';

interface Peer {
  versionCommand: [program: string, flag: string];
  debianPackage: string;
  abilities(banner: string): Ability[];
  start: Contender['start'];
}

const PEERS: Record<string, Peer> = {
  squid: {
    versionCommand: ['squid', '-v'],
    debianPackage: 'squid-openssl',
    abilities(banner) {
      if (banner.includes('--with-openssl')) return ['forward', 'tunnel', 'intercept'];
      console.error(`This Squid cannot intercept HTTPS. ${installHint(this.debianPackage)}`);
      return ['forward', 'tunnel'];
    },
    start: startSquid,
  },
  trafficserver: {
    versionCommand: ['traffic_server', '-V'],
    debianPackage: 'trafficserver',
    abilities: () => ['forward', 'tunnel'],
    start: startTrafficServer,
  },
  nginx: {
    versionCommand: ['nginx', '-v'],
    debianPackage: 'nginx',
    abilities: () => ['forward', 'intercept', 'http2'],
    start: startNginx,
  },
};

export const PEER_NAMES = Object.keys(PEERS);

/** Those of the named peers that are installed. Says how to get the others. */
export function installedPeers(names: readonly string[]): Contender[] {
  return Object.entries(PEERS).flatMap(([name, peer]) => {
    if (!names.includes(name)) return [];
    const program = findProgram(peer.versionCommand[0]);
    if (!program) {
      console.error(`${name} is not installed and is left out. ${installHint(peer.debianPackage)}`);
      return [];
    }
    const { stdout, stderr } = spawnSync(program, [peer.versionCommand[1]], { encoding: 'utf8' });
    const version = /\d+(\.\d+)+/.exec(stdout + stderr)?.[0] ?? 'unknown';
    return [{ name, version, abilities: peer.abilities(stdout), start: peer.start }];
  });
}
