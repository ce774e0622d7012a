import { Socket } from 'node:net';
import { DnsCache } from '../../../proxy/upstream/dialer/dns-cache';
import { needsSystemResolver, parseDnsSettings, searchList } from '../../../proxy/upstream/dialer/dns-settings';
import { systemNetwork } from '../../../proxy/upstream/dialer/network';
import { scene } from '../../support/scene';

const settingsOf = (files, environment = {}) =>
  parseDnsSettings({ hosts: '', resolver: '', nsswitch: '', ...files }, environment);

test('the hosts file gives every address of a name or alias, in any case', () => {
  const { hosts } = settingsOf({ hosts: '# 127.0.0.9 a\n127.0.0.2\tA b # c\r\n::1 a\nnonsense a' });
  expect(Object.fromEntries(hosts)).toEqual({ a: ['127.0.0.2', '::1'], b: ['127.0.0.2'] });
});

test.each([
  ['domain old\nsearch x y.', {}, 'a', ['a.x', 'a.y', 'a']],
  ['search x', {}, 'a.b', ['a.b', 'a.b.x']],
  ['search x\noptions rotate ndots:2', {}, 'a.b', ['a.b.x', 'a.b']],
  ['search x\noptions ndots:5', {}, 'a.b.', ['a.b.']],
  ['search .', {}, 'a', ['a']],
  ['search x\noptions ndots:3', { LOCALDOMAIN: 'z', RES_OPTIONS: 'ndots:0' }, 'a', ['a', 'a.z']],
])('%j with %j searches for %s as %j', (resolver, environment, name, names) => {
  expect(searchList(name, settingsOf({ resolver }, environment))).toEqual(names);
});

test.each([
  ['files dns', '', []],
  ['files mdns4_minimal [NOTFOUND=return] dns myhostname', '', ['printer.local', 'box']],
  ['files resolve [!UNAVAIL=return] dns', 'nameserver 127.0.0.53', ['printer.local', 'box']],
  ['files resolve [!UNAVAIL=return] dns', '', ['printer.local', 'box', 'site.test']],
  ['files ldap dns', '', ['printer.local', 'box', 'site.test']],
])('with "hosts: %s" and %j the system is asked for %j', (sources, resolver, names) => {
  const settings = settingsOf({ nsswitch: `passwd: files\nhosts: ${sources}\n`, resolver });
  expect(['printer.local', 'box', 'site.test'].filter((name) => needsSystemResolver(name, settings))).toEqual(names);
});

test.each([
  [60, 60],
  [0, 1],
  [86_400, 300],
  [undefined, 10],
  ['a failure', 2],
])('an answer with the TTL %s is kept for %d s', async (ttl, seconds) => {
  let [now, lookups] = [0, 0];
  const resolve = async (_, { found }) => {
    lookups++;
    if (ttl === 'a failure') return [];
    found(['127.0.0.1'], ttl);
    return ['127.0.0.1'];
  };
  const cache = new DnsCache({ resolve }, () => now);
  const counts = [];
  for (now of [0, 1000 * seconds - 1, 1000 * seconds]) {
    await Promise.allSettled([1, 2].map(() => cache.resolve('a.test', new AbortController().signal)));
    counts.push(lookups);
  }
  expect(counts).toEqual([1, 1, 2]);
});

describe('an address that comes late', () => {
  async function withLate(late, config) {
    const dialled = [];
    let answer;
    const network = {
      resolve: (_, { found }) =>
        new Promise((resolve) => {
          found(['::1'], 60);
          answer = () => (found(['::1', late], 60), resolve(['::1', late]));
        }),
      connect(address, port) {
        dialled.push(address);
        if (address !== '::1') return systemNetwork.connect('127.0.0.1', port);
        const unreachable = Object.assign(new Error('no route'), { code: 'ENETUNREACH' });
        return new Socket().on('close', answer).destroy(unreachable);
      },
    };
    const { origin, client } = await scene(config, { network });
    return [(await client.get(`http://late.test:${origin.port}/`)).status, dialled];
  }

  test('is tried', async () => expect(await withLate('127.0.0.2')).toEqual([404, ['::1', '127.0.0.2']]));

  test('is checked like any other', async () =>
    expect(await withLate('127.0.0.2', { access: { deny: ['127.0.0.2'] } })).toEqual([502, ['::1']]));
});
