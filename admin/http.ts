import type { IncomingMessage, ServerResponse } from 'node:http';
import type { z } from 'zod';
import { FIELD_NAME, FIELD_VALUE, Fields, trimSpace } from '../http/fields';
import { ConfigError, validate } from '../config/validate';

/** A refusal whose message is shown to the caller. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly fields: Record<string, string | string[]> = {},
  ) {
    super(message);
  }
}

export function sendJson(response: ServerResponse, status: number, value: unknown): void {
  response.writeHead(status, { 'Content-Type': 'application/json; charset=utf-8' }).end(`${JSON.stringify(value)}\n`);
}

export function parseQuery<Schema extends z.ZodType>(schema: Schema, parameters: URLSearchParams): z.output<Schema> {
  const repeated = [...parameters.keys()].find((name) => parameters.getAll(name).length > 1);
  if (repeated !== undefined) throw new HttpError(400, `${repeated}: is given twice`);
  return checked(schema, Object.fromEntries(parameters));
}

export async function parseBody<Schema extends z.ZodType>(
  schema: Schema,
  request: IncomingMessage,
  limit: number,
): Promise<z.output<Schema>> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    length += chunk.length;
    if (length > limit) throw new HttpError(413, 'The body is larger than limits.adminBody.', { Connection: 'close' });
    chunks.push(chunk);
  }
  let value: unknown;
  try {
    value = JSON.parse(Buffer.concat(chunks).toString());
  } catch {
    throw new HttpError(400, 'The body is not valid JSON.');
  }
  return checked(schema, value);
}

function checked<Schema extends z.ZodType>(schema: Schema, input: unknown): z.output<Schema> {
  try {
    return validate(schema, input);
  } catch (error) {
    throw error instanceof ConfigError ? new HttpError(400, error.message) : error;
  }
}

export function parseFieldLines(text: string): Fields {
  const lines = text.split(/\r?\n/).filter((line) => line !== '');
  return new Fields(
    lines.flatMap((line) => {
      const [name = '', value] = line.split(/:(.*)/s);
      if (value !== undefined && FIELD_NAME.test(name) && FIELD_VALUE.test(value)) return [name, trimSpace(value)];
      throw new HttpError(400, 'headers: expected lines of "Name: value".');
    }),
  );
}
