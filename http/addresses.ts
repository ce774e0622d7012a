import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { BoundedMap } from '../collections/bounded-map';

export type Address = ipaddr.IPv4 | ipaddr.IPv6;
type Zone = 'public' | 'private' | 'loopback' | 'link-local';

/** Cloud metadata services that live outside the link-local ranges: AWS, Google, Alibaba. */
const METADATA = new Set(['fd00:ec2::254', 'fd20:ce::254', '100.100.100.200']);
const zones = new BoundedMap<string, Zone>(4096);

/** An IPv6 address that only wraps an IPv4 one (mapped, compatible, NAT64, 6to4) becomes that one. */
export function parseAddress(text: string): Address {
  const address = ipaddr.process(text.replace(/%.*/, ''));
  if (!(address instanceof ipaddr.IPv6)) return address;
  const bytes = address.toByteArray();
  const isCompatible = bytes.slice(0, 12).every((byte) => byte === 0) && bytes[12] !== 0;
  const range = address.range();
  if (isCompatible || range === 'rfc6052' || range === 'rfc6145') return new ipaddr.IPv4(bytes.slice(12));
  return range === '6to4' ? new ipaddr.IPv4(bytes.slice(2, 6)) : address;
}

/** The zone of a destination. */
export function zoneOf(text: string): Zone {
  let zone = zones.get(text);
  if (!zone) zones.set(text, (zone = classify(parseAddress(text))));
  return zone;
}

/** A client's address as people write it. Only the mapped form is undone: any other could be a remote client's. */
export function clientAddress(text: string): string {
  return text.replace(/^::ffff:(?=\d+\.)/i, '');
}

export function isLoopbackClient(address: string): boolean {
  return address === '::1' || address.startsWith('127.');
}

export function isLocalhostName(host: string): boolean {
  return /(?:^|\.)localhost\.?$/.test(host);
}

/** For a name or an address, in brackets or not, that only this machine can reach. */
export function isLoopbackHost(text: string): boolean {
  const host = text.replace(/^\[|\]$/g, '');
  return isIP(host) ? ipaddr.process(host).range() === 'loopback' : isLocalhostName(host);
}

function classify(address: Address): Zone {
  const range = address.range();
  if (range === 'linkLocal' || METADATA.has(address.toString())) return 'link-local';
  // Connecting to the unspecified address reaches this machine.
  if (range === 'loopback' || range === 'unspecified') return 'loopback';
  return range === 'unicast' ? 'public' : 'private';
}
