import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import ipaddr from 'ipaddr.js';
import type { Origin } from '../http/target';
import { namePattern } from '../policy/rules/url-pattern';
import { type Address, parseAddress } from '../http/addresses';

type Range = readonly [Address, number];

type HostPattern = { readonly port: number | undefined } & (
  | { readonly name: RegExp; readonly kind: 'exact' | 'wildcard' | 'any' }
  | { readonly range: Range; readonly kind: 'range' }
);

type HostMatch = HostPattern['kind'];

/** `example.com`, `*.example.com`, `.example.com` (both), an address or a CIDR range; each with an optional `:port`. */
export function parseHostPattern(text: string): HostPattern {
  const [, host = text, digits] = /^\[(.+)\](?::(\d+))?$/.exec(text) ?? /^([^:]+):(\d+)$/.exec(text) ?? [];
  const port = digits === undefined ? undefined : Number(digits);
  const name = host
    .replace(/\.$/, '')
    .split('.')
    .map((label) => (/^[\x21-\x7e]*$/.test(label) ? label : domainToASCII(label) || label))
    .join('.');
  if (port !== undefined && (port < 1 || port > 65535)) throw new SyntaxError(`"${text}" has no valid port`);
  // Node's pattern for IPv6 takes milliseconds to compile.
  if (/^[\d.]+(?:\/.*)?$/.test(host) || (host.includes(':') && isIP(host.split('/')[0]!)))
    return { kind: 'range', range: parseClientRange(host), port };
  if (!/^\.?[\w*-]+(?:\.[\w*-]+)*$/.test(name) || /^\d[\d.]*\.\*[.*]*$/.test(name)) {
    throw new SyntaxError(`"${text}" is not a host pattern such as "example.com", "*.example.com:443" or "10.0.0.0/8"`);
  }
  if (name.startsWith('.')) {
    const both = `${namePattern(name.slice(1)).source}|${namePattern(`*${name}`).source}`;
    return { kind: 'wildcard', name: new RegExp(both, 'i'), port };
  }
  return { kind: name === '*' ? 'any' : name.includes('*') ? 'wildcard' : 'exact', name: namePattern(name), port };
}

export function parseClientRange(text: string): Range {
  const [host = '', bits, ...rest] = text.split('/');
  const width = isIP(host) === 4 ? 32 : 128;
  if (!isIP(host) || rest.length > 0 || (bits !== undefined && !(/^\d+$/.test(bits) && Number(bits) <= width))) {
    throw new SyntaxError(`"${text}" is not an address or a CIDR range such as "192.168.0.0/16"`);
  }
  const address = ipaddr.process(host);
  const lost = width === 128 && address.kind() === 'ipv4' ? 96 : 0;
  return [address, Math.max(0, Number(bits ?? width) - lost)];
}

export function inRange(address: Address, [base, bits]: Range): boolean {
  return address.kind() === base.kind() && address.match(base, bits);
}

/** A list of host patterns. */
export class HostList {
  private readonly patterns: readonly HostPattern[];
  readonly hasRanges: boolean;

  constructor(patterns: readonly string[]) {
    const order: HostMatch[] = ['range', 'exact', 'wildcard', 'any'];
    this.patterns = patterns.map(parseHostPattern).sort((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind));
    this.hasRanges = this.patterns.some(({ kind }) => kind === 'range');
  }

  get isEmpty(): boolean {
    return this.patterns.length === 0;
  }

  /** The most specific way in which the list names the origin, by its host or by the address that it resolved to. */
  match({ host, port }: Origin, resolved?: string): HostMatch | undefined {
    if (this.isEmpty) return undefined;
    const literal = resolved || (isIP(host) ? host : undefined);
    const addresses = literal === undefined || !this.hasRanges ? [] : [parseAddress(literal), ipaddr.parse(literal)];
    const name = host.replace(/\.$/, '');
    return this.patterns.find((pattern) => {
      if ((pattern.port ?? port) !== port) return false;
      return pattern.kind === 'range'
        ? addresses.some((address) => inRange(address, pattern.range))
        : pattern.name.test(name);
    })?.kind;
  }
}
