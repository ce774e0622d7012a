import type { Bucket } from '../../cache/shared/bucket/bucket';
import { formatSize } from '../../config/quantities';
import { counted, Progress, warn } from '../output';
import { type Ending, PASSED_ON } from './command';

/** In milliseconds. A terminal shows every tick, and a log gets a line now and then. */
const TICK = 200;
const FIRST_LINE_AFTER = 1000;
const LINE_EVERY = 10_000;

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
  let nextLineAt = performance.now() + FIRST_LINE_AFTER;
  const timer = setInterval(() => {
    const { responses, bytes } = bucket.uploads.backlog;
    const sent = formatSize(bucket.client.moved.write);
    const line = `uploading to the bucket: ${sent} sent, ${counted(responses, 'response')} of ${formatSize(bytes)} unfinished`;
    if (responses === 0) progress.clear();
    else if (process.stderr.isTTY) progress.show(() => [`ngcache: ${line}`]);
    else if (performance.now() >= nextLineAt) {
      warn(line);
      nextLineAt = performance.now() + LINE_EVERY;
    }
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
