export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

export function whole(value: number): string {
  return Math.round(value).toLocaleString('en-US');
}

/** A low rate keeps a decimal. */
export function rate(perSecond: number): string {
  return perSecond < 100 ? perSecond.toFixed(1) : whole(perSecond);
}

export function mebibytes(bytes: number): string {
  return `${(bytes / MiB).toFixed(1)} MiB`;
}

export function percent(share: number): string {
  return `${(share * 100).toFixed(1)}%`;
}

export function times(ratio: number): string {
  return `${ratio.toFixed(2)}×`;
}
