import { BoundedMap } from '../collections/bounded-map';
import { fingerprint, isSetCookie } from '../policy/sharing/credentials';
import { Fields } from '../http/fields';
import { initialAge } from '../policy/caching/freshness';
import { answersConditions, isSetback, methodIn, recordSelector } from '../policy/caching/offline';
import { type PolicyRequest, requestCredentials } from '../policy/caching/request';
import { type Provenance, ResponseHead } from '../policy/caching/response';
import { termsOf } from '../policy/caching/reuse';
import type { Ruling } from '../policy/rules/ruling';
import {
  audienceOf,
  contentFields,
  isAnonymous,
  isOwner,
  isSameAudience,
  maySeeFields,
  widened,
} from '../policy/sharing/audience';
import type { Audience, StoredResponse, Terms } from '../policy/caching/stored';
import { storableFields, updatedFields } from '../policy/caching/validation';
import { type Selector, selectorFor, supersedes } from '../policy/caching/vary';
import { WireImage } from './wire-image';

/** The clock may be set back this far, in milliseconds, before a response's age counts as unknown. */
const CLOCK_TOLERANCE = 5000;
const UNKNOWN_AGE = 2 ** 31;
const IMPERSONAL = new Set(['age', 'cache-control', 'date', 'expires', 'last-modified', 'vary']);
const OF_STORED_BODY = /^(?:content-(?!disposition$)|trailer$|etag$)/;
/** A larger body is not copied into an image: beside it, the head costs nothing. */
const LARGEST_IMAGE = 256 * 1024;

type ClientRequest = PolicyRequest & {
  readonly client: { readonly address: string; readonly user: string | undefined };
};

/** Part of the store format: see docs/store.md before changing it. */
export interface BodyRecord {
  id: string;
  place: 'row' | 'file';
  /** The bytes that it takes, or while it grows has been given room for. */
  size: number;
  /** What its files take beyond `size`, when several processes have written to them. */
  surplus?: number;
  complete: boolean;
  /** Of a body in a row. A file has checksums beside it. */
  crc?: number;
  /** Of a complete body in a file. */
  sha256?: string;
  /** Set while a body has yet to be checked against the digest in its URL. */
  unverified?: boolean;
}

/** Part of the store format: see docs/store.md before changing it. */
export interface VariantRecord extends Audience {
  status: number;
  statusText: string;
  fields: readonly string[];
  selector: Selector;
  requestedAt: number;
  receivedAt: number;
  /** In seconds, at `receivedAt`. */
  age: number;
  body: BodyRecord;
  /** Names the download that the body came from. Unlike the body's id, it is the same in every store. */
  lineage: string;
  provenance: Provenance;
  /** The client that may have the Set-Cookie fields. */
  cookieOwner?: string;
  /** Marked stale by a soft purge. */
  expired?: boolean;
  /** It answers only while the proxy is offline. */
  offlineOnly?: boolean;
  tags?: readonly string[];
}

/** One stored response. An update makes a new Variant. */
export class Variant implements StoredResponse {
  /** Where others keep what they count per URL. At a hit it is one step away, where a map is several. */
  tally: object | undefined;
  trace: object | undefined;
  /** True if it varies on nothing, came through no redirect, has no cookie and is of use online. */
  readonly isUnconditional: boolean;
  readonly address: string;
  private readonly born: number;
  private readonly receivedAt: number;
  private headMemo: ResponseHead | undefined;
  private sharedHeadMemo: string | undefined;
  private imageMemo: WireImage | undefined;
  private ruling: Ruling | undefined;
  private terms: Terms | undefined;

  constructor(
    readonly record: VariantRecord,
    /** The whole body, while it is in memory. */
    public bytes: Buffer | undefined = undefined,
  ) {
    const { selector, provenance, cookieOwner, receivedAt, age } = record;
    this.isUnconditional =
      selector.length === 0 && !record.offlineOnly && !provenance.source && cookieOwner === undefined;
    this.address = sharedAddress(provenance.address ?? '');
    this.receivedAt = receivedAt;
    this.born = receivedAt - 1000 * age;
  }

  static from(
    request: ClientRequest,
    response: ResponseHead,
    requestedAt: number,
    bodyId: string,
    isOfflineOnly: boolean = false,
  ): Variant {
    const body: BodyRecord = { id: bodyId, place: 'file', size: 0, complete: false };
    const audience = audienceOf(request, response, isOfflineOnly);
    const record = Object.assign(describe(request, response, requestedAt, body), audience);
    if (response.fields.names.some(isSetCookie)) record.cookieOwner = identify(request);
    if (!isOfflineOnly) return new Variant(record);
    record.offlineOnly = true;
    record.selector = [...record.selector, ...recordSelector(request, response)];
    return new Variant(record);
  }

  /** Set if it is a record that answers only this method: a HEAD, or a GET with the same conditions or range. */
  get method(): string | undefined {
    return this.record.offlineOnly ? methodIn(this.record.selector) : undefined;
  }

  get head(): ResponseHead {
    const { status, statusText, fields, receivedAt, provenance } = this.record;
    return (this.headMemo ??= new ResponseHead(status, statusText, new Fields(fields), receivedAt, provenance));
  }

  get audience(): Audience {
    return this.record;
  }

  get isComplete(): boolean {
    return this.record.body.complete;
  }

  /** The HTTP/1.1 status line and the fields that every client gets, built once. */
  get sharedHead(): string {
    const { status, statusText } = this.record;
    return (this.sharedHeadMemo ??= `HTTP/1.1 ${status} ${statusText}\r\n${this.sharedFields().toString()}`);
  }

  /** Made at the second hit from memory, because most responses never get one. */
  get image(): WireImage | undefined {
    if (!this.imageMemo && this.sharedHeadMemo !== undefined && this.bytes && this.bytes.length <= LARGEST_IMAGE) {
      this.imageMemo = new WireImage(this.sharedHeadMemo, this.bytes);
      this.bytes = this.imageMemo.body;
    }
    return this.imageMemo;
  }

  ageAt(now: number): number {
    return now < this.receivedAt - CLOCK_TOLERANCE ? UNKNOWN_AGE : (Math.max(now, this.receivedAt) - this.born) / 1000;
  }

  termsUnder(ruling: Ruling): Terms {
    if (this.ruling !== ruling || !this.terms) {
      this.terms = termsOf(this.head, this.record, ruling);
      this.ruling = ruling;
    }
    return this.terms;
  }

  /** Whether this request gets `sharedHead`: no cookie of its own, and no field withheld. */
  looksSameTo(request: ClientRequest): boolean {
    return !this.hasCookieFor(request) && maySeeFields(request, this);
  }

  fieldsFor(request: ClientRequest): Fields {
    if (!maySeeFields(request, this)) return contentFields(this.head.fields);
    return this.hasCookieFor(request) ? this.head.fields.without('age') : this.sharedFields();
  }

  /** The fields of the origin's answer to this request that it would not get from the store. */
  ownFieldsIn(answer: ResponseHead, request: ClientRequest): Fields | undefined {
    const stored = this.fieldsFor(request);
    const fields = answer.fields.filter(
      (name) => !OF_STORED_BODY.test(name) && answer.fields.get(name) !== stored.get(name),
    );
    return fields.names.length > 0 ? fields : undefined;
  }

  /** Whether the two answer the same requests, so that only one of them is kept. */
  competesWith({ record, method }: Variant): boolean {
    // A recorded outage or 304 must not take the place of the file.
    const kindOf = ({ offlineOnly, status }: VariantRecord): number =>
      offlineOnly && (isSetback(status) || answersConditions(status)) ? status : 0;
    if (this.method !== method || kindOf(this.record) !== kindOf(record)) return false;
    return supersedes(this.record.selector, record.selector) && isSameAudience(this.record, record);
  }

  /** RFC 9111 §4: of two responses that were under way at once, the later Date wins, and then the later request. */
  outdates(other: Variant, now: number): boolean {
    if (this.receivedAt < other.record.requestedAt || this.receivedAt > now + CLOCK_TOLERANCE) return false;
    const lead = (this.head.control.date ?? 0) - (other.head.control.date ?? 0);
    return (lead || this.record.requestedAt - other.record.requestedAt) > 0;
  }

  /** The head that results from a 304, an answer to HEAD or a further 206, before anything is withheld. */
  headAfter(update: ResponseHead): ResponseHead {
    const { fields, status, statusText, provenance } = this.head;
    const stored = update.fields.names.some(isSetCookie) ? fields.filter((name) => !isSetCookie(name)) : fields;
    return new ResponseHead(status, statusText, updatedFields(stored, update.fields), update.receivedAt, provenance);
  }

  /** After the origin has confirmed the bytes to this request. */
  updatedBy(request: ClientRequest, update: ResponseHead, requestedAt: number): Variant {
    const { classified, credentials, unrecognised, guarded, accepted, body, lineage } = this.record;
    const audience = widened({ classified, credentials, unrecognised, guarded, accepted }, request);
    const isGuarded = this.termsUnder(request.ruling).guarded;
    // An answer to other credentials can carry that user's own fields, which are not for the store.
    const isShown = (name: string): boolean => IMPERSONAL.has(name) || (isSetCookie(name) && !isGuarded);
    const shared = isOwner(request, audience) ? update : update.withFields(update.fields.filter(isShown));
    // Nor do the first user's fields become everyone's along with the bytes.
    const known =
      isGuarded && isAnonymous(audience)
        ? new Variant({ ...this.record, fields: contentFields(this.head.fields).lines })
        : this;
    const record = describe(request, known.headAfter(shared), requestedAt, body);
    const cookieOwner = shared.fields.names.some(isSetCookie) ? identify(request) : this.record.cookieOwner;
    return new Variant({ ...record, ...audience, lineage, cookieOwner }, this.bytes);
  }

  /** With a body that has grown. Its length joins the fields once it is known. */
  withBody(body: BodyRecord, length: number | undefined, bytes?: Buffer): Variant {
    const { fields, status } = this.record;
    const stated = status === 204 || fields.some((text, index) => index % 2 === 0 && /^content-length$/i.test(text));
    const lines = stated || length === undefined ? fields : [...fields, 'Content-Length', String(length)];
    return new Variant({ ...this.record, fields: lines, body }, bytes);
  }

  private hasCookieFor(request: ClientRequest): boolean {
    return this.record.cookieOwner !== undefined && this.record.cookieOwner === identify(request);
  }

  private sharedFields(): Fields {
    return this.head.fields.filter((name) => name !== 'age' && !isSetCookie(name));
  }
}

function describe(
  request: ClientRequest,
  response: ResponseHead,
  requestedAt: number,
  body: BodyRecord,
): VariantRecord {
  const { vary } = response.control;
  const { tags } = request.ruling.treatmentOf(response);
  const partial = response.status === 206;
  const record: VariantRecord = {
    status: partial ? 200 : response.status,
    statusText: partial ? 'OK' : response.statusText,
    fields: storableFields(response).lines,
    selector: selectorFor(vary === '*' ? [] : vary, request.head),
    requestedAt,
    receivedAt: response.receivedAt,
    age: initialAge(response, requestedAt),
    body,
    lineage: body.id,
    provenance: response.provenance,
  };
  if (tags.length > 0) record.tags = tags;
  return record;
}

/** Users behind one address are told apart by their logins, at the proxy and at the origin. */
function identify(request: ClientRequest): string {
  const { address, user = '' } = request.client;
  return fingerprint(`${address} ${user}${requestCredentials(request) ?? ''}`);
}

const addresses = new BoundedMap<string, string>(4096);

/** One string for all variants from an address, so that comparing it touches no memory of their own. */
function sharedAddress(address: string): string {
  if (!addresses.has(address)) addresses.set(address, address);
  return addresses.get(address)!;
}
