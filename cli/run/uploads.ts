import type { Bucket } from '../../cache/shared/bucket/bucket';
import { formatSize } from '../../config/quantities';
import { counted, Progress, warn } from '../output';
import { type Ending, PASSED_ON } from './command';

/** In milliseconds. A log gets a line after the first second, and then one in ten. */
const TICK = 200;
const TICKS_TO_FIRST_LINE = 5;
const TICKS_PER_LINE = 50;

/** Shows the uploads that `closing` waits for. A signal ends the wait, and so does one that ended the command. */
export async function awaitUploads(
  bucket: Bucket | undefined,
  ending: Ending | undefined,
  closing: Promise<void>,
): Promise<void> {
  if (!bucket) return closing;
  const giveUp = (): void => bucket.giveUp();
  if (typeof ending === 'string') giveUp();
  for (const signal of PASSED_ON) process.on(signal, giveUp);
  const progress = new Progress();
  let ticks = 0;
  const timer = setInterval(() => {
    const { responses, bytes } = bucket.uploads.backlog;
    const sent = formatSize(bucket.client.moved.write);
    const line = `uploading to the bucket: ${sent} sent, ${counted(responses, 'response')} of ${formatSize(bytes)} unfinished`;
    if (responses === 0) progress.clear();
    else if (process.stderr.isTTY) progress.show(() => [`ngcache: ${line}`]);
    else if (++ticks % TICKS_PER_LINE === TICKS_TO_FIRST_LINE) warn(line);
  }, TICK);
  await closing.finally(() => {
    clearInterval(timer);
    progress.clear();
    for (const signal of PASSED_ON) process.off(signal, giveUp);
  });
}

/** For the line of totals. */
export function bucketTotals(bucket: Bucket | undefined): string {
  if (!bucket) return '';
  const { counts, abandoned, settings } = bucket;
  const uploaded = settings.isReadOnly ? 'read-only' : `${counts.published} uploaded`;
  const cause = bucket.hasTimedOut ? ' after timeouts.bucketUploads' : '';
  return `; bucket: ${counts.imported} read, ${uploaded}${abandoned > 0 ? `, ${abandoned} given up${cause}` : ''}`;
}
