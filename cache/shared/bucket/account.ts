import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { isLoopbackHost } from '../../../http/addresses';

export interface Credentials {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string;
}

/** Where the bucket is and how to log in, found as AWS's own tools find them. */
export interface Account {
  readonly region: string;
  /** Undefined for AWS itself. */
  readonly endpoint: string | undefined;
  /** Then all who share the bucket are on this machine. */
  readonly isLoopback: boolean;
  /** Rejects if there are none. */
  credentials(): Promise<Credentials>;
}

export async function findAccount(env: NodeJS.ProcessEnv): Promise<Account> {
  const path = env.AWS_CONFIG_FILE || join(homedir(), '.aws', 'config');
  const file = parseConfig(await readFile(path, 'utf8').catch(() => ''));
  const name = env.AWS_PROFILE || 'default';
  const profile = file.get(`profile ${name}`) ?? (name === 'default' ? file.get(name) : undefined);
  const services = file.get(`services ${profile?.get('services')}`);
  const endpoint =
    env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || services?.get('s3.endpoint_url') || profile?.get('endpoint_url');
  return {
    region: env.AWS_REGION || env.AWS_DEFAULT_REGION || profile?.get('region') || 'us-east-1',
    endpoint,
    isLoopback: endpoint !== undefined && URL.canParse(endpoint) && isLoopbackHost(new URL(endpoint).hostname),
    credentials: credentialsIn(env),
  };
}

function credentialsIn(env: NodeJS.ProcessEnv): () => Promise<Credentials> {
  // A secret that was pasted into a CI service often ends in a newline.
  const given = [env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN];
  const [accessKeyId, secretAccessKey, token] = given.map((text) => text?.trim());
  if (accessKeyId && secretAccessKey)
    return async () => ({ accessKeyId, secretAccessKey, sessionToken: token || undefined });
  // The chain renews what expires. It is large, so it is loaded only here.
  let chain: Promise<() => Promise<Credentials>> | undefined;
  return async () => {
    chain ??= import('@aws-sdk/credential-provider-node').then(({ defaultProvider }) => defaultProvider());
    return (await chain)();
  };
}

/** An indented line belongs to the key without a value above it, as `s3.endpoint_url`. */
function parseConfig(text: string): Map<string, Map<string, string>> {
  const sections = new Map<string, Map<string, string>>();
  let section: Map<string, string> | undefined;
  let parent = '';
  for (const line of text.split(/\r?\n/).map((whole) => whole.replace(/(?:^|\s)[#;].*/, ''))) {
    const title = /^\s*\[(.*)\]/.exec(line)?.[1];
    if (title !== undefined) sections.set(title.trim().replace(/\s+/, ' '), (section = new Map()));
    const [, indent, key, value = ''] = /^(\s*)(\w+)\s*=\s*(\S*)/.exec(line) ?? [];
    if (!indent) parent = key && !value ? `${key}.` : line.trim() ? '' : parent;
    if (key && value) section?.set(parent + key, value);
  }
  return sections;
}
