import { namedKind } from './named-kind';

/** Any tree of files. Bodies pass unchanged. */
export const files = namedKind('files');
