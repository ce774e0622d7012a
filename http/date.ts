import { BoundedMap } from '../collections/bounded-map';

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const DAY_NAME = '(?:mon|tue|wed|thu|fri|sat|sun)';
const LONG_DAY_NAME = '(?:mon|tues|wednes|thurs|fri|satur|sun)day';
const MONTH = `(?<month>${MONTHS.join('|')})`;
const TIME = '(?<hour>\\d\\d):(?<minute>\\d\\d):(?<second>\\d\\d)';

// RFC 9110 §5.6.7. RFC 9111 §4.2 asks caches to ignore letter case.
const FORMATS = [
  `${DAY_NAME}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} gmt`,
  `${LONG_DAY_NAME}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} gmt`,
  `${DAY_NAME} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map((format) => new RegExp(`^${format}$`, 'i'));

/** Every response of one second has the same Date. */
const parsed = new BoundedMap<string, number>(256);

type DateParts = Record<'day' | 'month' | 'year' | 'hour' | 'minute' | 'second', string>;

/** Milliseconds since the epoch, or undefined unless the text is in one of HTTP's three date formats. */
export function parseHttpDate(text: string | undefined, now: number): number | undefined {
  if (text === undefined) return undefined;
  const known = parsed.get(text);
  if (known !== undefined) return known;
  for (const format of FORMATS) {
    const parts = format.exec(text)?.groups as DateParts | undefined;
    if (!parts) continue;
    const time = toTime(parts, now);
    if (time !== undefined && parts.year.length === 4) parsed.set(text, time);
    return time;
  }
  return undefined;
}

export function formatHttpDate(time: number): string {
  return new Date(time).toUTCString();
}

function toTime(parts: DateParts, now: number): number | undefined {
  const [day, hour, minute, second] = [+parts.day, +parts.hour, +parts.minute, +parts.second];
  const year = parts.year.length === 2 ? fullYear(+parts.year, now) : +parts.year;
  const date = new Date(0);
  const midnight = date.setUTCFullYear(year, MONTHS.indexOf(parts.month.toLowerCase()), day);
  if (date.getUTCDate() !== day || hour > 23 || minute > 59 || second > 60) return undefined;
  return midnight + ((hour * 60 + minute) * 60 + second) * 1000;
}

/** A two-digit year never means more than 50 years from now. */
function fullYear(twoDigits: number, now: number): number {
  const latest = new Date(now).getUTCFullYear() + 50;
  return latest - ((latest - twoDigits) % 100);
}
