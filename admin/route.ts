import type { IncomingMessage, ServerResponse } from 'node:http';
import type { z } from 'zod';
import type { Operations } from './operations';

export interface Call<Query, Body> {
  readonly query: Query;
  readonly body: Body;
  readonly operations: Operations;
  /** Aborts when the caller leaves. */
  readonly signal: AbortSignal;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
}

/** One admin route. The server and the OpenAPI description are both made from these. */
export interface Route<Query extends z.ZodObject = z.ZodObject, Body extends z.ZodType = z.ZodType> {
  readonly method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  readonly path: string;
  readonly summary: string;
  /** Needs no token. */
  readonly isPublic?: boolean;
  /** Without one, the query is ignored. */
  readonly query?: Query;
  readonly body?: Body;
  /** The schema of a JSON answer, or the media type of another. */
  readonly answer: z.ZodType | string;
  /** Returns the answer as JSON or text, or writes the response itself. */
  handle(call: Call<z.output<Query>, z.output<Body>>): unknown;
}

export function route<Query extends z.ZodObject, Body extends z.ZodType>(definition: Route<Query, Body>): Route {
  return definition as unknown as Route;
}
