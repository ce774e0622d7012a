import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { LOOPBACK } from '../harness/ports';
import type { GeneratedOrigin } from '../origins/generated';

export const MEMBERS = ['ann', 'bob', 'cat'];
/** The origin does not accept eve's credentials, and the guest sends none. */
export const OUTSIDERS = ['eve', 'guest'];
export const USERS = [...MEMBERS, ...OUTSIDERS];
/** Where credentials travel: in one of these fields, or in the query. */
const CARRIERS = ['authorization', 'cookie', 'x-entry-word', 'query'];
const RESOURCES_PER_AREA = 24;

export type Area = 'members' | 'signed' | 'own' | 'latest';

/** A URL under a rule, whose answer depends on who asks, or when. */
export interface Resource {
  readonly area: Area;
  readonly path: string;
  readonly carrier: string;
  /** The object behind it, or the stem of several of one size. Behind a redirect they share an entity tag. */
  readonly object: string;
  /** How often its redirect has changed. */
  moves: number;
}

interface Terms {
  rule: object;
  redirectsTo?: 'same host' | 'second host';
  /** Undefined for a user who is refused. */
  objectFor: (resource: Resource, user: string, moves: number) => string | undefined;
}

/** A longer id than any other object has. */
const nthOf = (stem: string, index: number): string => `${stem}${index}`;

const ownObject: Terms['objectFor'] = ({ object }, user) =>
  MEMBERS.includes(user) ? nthOf(object, MEMBERS.indexOf(user)) : undefined;

export const AREAS: Record<Area, Terms> = {
  members: {
    rule: { immutable: true, followRedirects: true },
    redirectsTo: 'same host',
    objectFor: ({ object }, user) => (MEMBERS.includes(user) ? object : undefined),
  },
  signed: { rule: { immutable: true, followRedirects: true }, redirectsTo: 'second host', objectFor: ownObject },
  own: { rule: { ttl: '5s' }, objectFor: ownObject },
  latest: {
    rule: { validate: true, followRedirects: true },
    redirectsTo: 'second host',
    objectFor: ({ object }, _user, moves) => nthOf(object, moves),
  },
};

export const RULES = Object.entries(AREAS).map(([area, { rule }]) => ({
  match: { url: `*/${area}/*` },
  dropQuery: ['word'],
  tags: [area],
  ...rule,
}));

export const secretOf = (user: string): string => `secret-of-${user}`;

export function loginOf(user: string): OutgoingHttpHeaders {
  return user === 'guest' ? {} : { authorization: `Basic ${btoa(`${user}:${secretOf(user)}`)}` };
}

export function userOf({ headers }: IncomingMessage): string {
  return USERS.find((user) => loginOf(user).authorization === headers.authorization) ?? 'guest';
}

export function credentialsFor({ carrier }: Resource, user: string): { query: string; headers: OutgoingHttpHeaders } {
  if (user === 'guest') return { query: '', headers: {} };
  if (carrier === 'query') return { query: `?word=${secretOf(user)}`, headers: {} };
  return { query: '', headers: { [carrier]: secretOf(user) } };
}

/** Gives two origins URLs that ask for credentials and redirect. Every other path is left to them. */
export class Accounts {
  readonly resources = {} as Record<Area, Resource[]>;

  constructor(
    front: GeneratedOrigin,
    private readonly secondHost: GeneratedOrigin,
    newObject: () => string,
  ) {
    for (const area of Object.keys(AREAS) as Area[])
      this.resources[area] = Array.from({ length: RESOURCES_PER_AREA }, (_, index) => {
        const carrier = CARRIERS[index % CARRIERS.length]!;
        return { area, path: `/${area}/${index}`, carrier, object: newObject(), moves: 0 };
      });
    // One URL may not give two bodies the same entity tag, so each member's own page is at another version.
    for (const resource of this.resources.own)
      MEMBERS.forEach((user, index) => {
        for (let changes = 0; changes < index; changes++) front.change(ownObject(resource, user, 0)!);
      });
    front.route = (request, response) => this.route(request, response);
    secondHost.route = ({ url }, response) => {
      const object = url!.replace(/\?.*/, '');
      response.setHeader('X-Object', object);
      return object;
    };
  }

  private route({ url, headers }: IncomingMessage, response: ServerResponse): string | undefined {
    const [, area, index, behind, query = ''] = /^\/(\w+)\/(\d+)(\/file)?(\?.*)?$/.exec(url!) ?? [];
    const resource = this.resources[area as Area]?.[Number(index)];
    if (!resource) return url;
    const { redirectsTo, objectFor } = AREAS[resource.area];
    const redirect = (location: string): undefined => void response.writeHead(302, { location }).end();
    if (redirectsTo === 'same host' && !behind) return redirect(`${resource.path}/file${query}`);

    const shown = String(resource.carrier === 'query' ? query : headers[resource.carrier]);
    const user = USERS.find((name) => shown.includes(secretOf(name))) ?? 'guest';
    const object = objectFor(resource, user, resource.moves);
    if (!object) return void response.writeHead(401, { 'www-authenticate': 'Bearer' }).end();
    if (redirectsTo === 'second host')
      return redirect(`http://${LOOPBACK}:${this.secondHost.port}${object}?signature=${secretOf(user)}`);
    // Only the rule gives this a lifetime.
    response.setHeader('Cache-Control', 'no-transform').setHeader('X-Object', object);
    return object;
  }
}
