import type { Fields } from './fields';

/** A gRPC call has a deadline of its own, and either side of it may be silent for long. */
export function isGrpc(fields: Fields): boolean {
  return fields.get('content-type')?.startsWith('application/grpc') === true;
}
