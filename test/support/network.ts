import { Socket } from 'node:net';
import { systemNetwork } from '../../proxy/upstream/dialer/network';

/**
 * A made-up network. Names resolve as `names` says, and a connection to any address ends at the same port on
 * loopback, so that nothing leaves the machine whatever the proxy decides.
 */
export function fakeNetwork(names = {}) {
  const network = {
    lookups: [],
    dialled: [],
    resolve: async (host) => (network.lookups.push(host), [names[host] ?? []].flat()),
    connect(address, port) {
      network.dialled.push(address);
      return port > 1024
        ? systemNetwork.connect('127.0.0.1', port)
        : new Socket().destroy(Object.assign(new Error('refused'), { code: 'ECONNREFUSED' }));
    },
  };
  return network;
}
