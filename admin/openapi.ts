import * as z from 'zod';
import { jsonSchemaOf } from '../config/validate';
import type { Route } from './route';
import { version } from '../config/version';

/** The OpenAPI 3.1 description of the routes. */
export function describeApi(routes: readonly Route[]): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) (paths[route.path] ??= {})[route.method.toLowerCase()] = describe(route);
  return {
    openapi: '3.1.0',
    info: { title: 'ngcache admin API', version },
    paths,
    security: [{ token: [] }, {}],
    components: {
      securitySchemes: { token: { type: 'http', scheme: 'bearer', description: 'admin.token, if it is set' } },
    },
  };
}

function describe({ summary, isPublic, query, body, answer }: Route): object {
  const { properties = {}, required = [] } = query ? jsonSchemaOf(query) : {};
  return {
    summary,
    ...(isPublic && { security: [] }),
    parameters: Object.entries(properties).map(([name, schema]) => ({
      name,
      in: 'query',
      required: required.includes(name),
      schema,
    })),
    ...(body && { requestBody: { required: true, content: json(body, 'input') } }),
    responses: {
      200: { description: summary, content: typeof answer === 'string' ? { [answer]: {} } : json(answer, 'output') },
      default: { description: 'A refusal or failure', content: json(z.object({ error: z.string() }), 'output') },
    },
  };
}

function json(shape: z.ZodType, io: 'input' | 'output'): object {
  const { $schema, ...schema } = z.toJSONSchema(shape, { io });
  return { 'application/json': { schema } };
}
