import type { OwnAnswer } from '../../../proxy/mirrors/contract';

export function registryAnswer(status: number, json: unknown, fields: Record<string, string> = {}): OwnAnswer {
  const all = { 'Content-Type': 'application/json', 'Docker-Distribution-Api-Version': 'registry/2.0', ...fields };
  return { status, fields: all, body: Buffer.from(JSON.stringify(json)) };
}

/** In the form that registry clients show to their users. */
export function registryError(
  status: number,
  code: string,
  message: string,
  fields?: Record<string, string>,
): OwnAnswer {
  return registryAnswer(status, { errors: [{ code, message }] }, fields);
}
