const PARTS = /^(?:(https?|\*):\/\/)?([^/]+)(\/.*)?$/i;

/**
 * Compiles `[scheme://]host[:port][/path]`. A `*` stands for any text, but one in the host never reaches into the
 * path. Without a scheme, port, path or query, any matches. Each `*` of the host and path is a capture group.
 */
export function urlPattern(pattern: string): RegExp {
  const [, scheme = '*', host, path = '/*'] = PARTS.exec(pattern) ?? [];
  if (host === undefined || !/^(?:[\w.*-]+|\[[\da-f:.]+\])(?::\d+)?$/i.test(host) || /\s/.test(path)) {
    throw new SyntaxError(`"${pattern}" is not a URL pattern such as "https://*.example.com/files/*"`);
  }
  const schemes = scheme === '*' ? 'https?' : scheme.toLowerCase();
  // Canonical URLs leave out the default port.
  const [, name, port] = /^(.*?)(?::(\d+))?$/.exec(host.toLowerCase())!;
  const isDefault = (port === '80' && schemes !== 'https') || (port === '443' && schemes !== 'http');
  const ports = port === undefined ? '(?::\\d+)?' : `(?::${port})${isDefault ? '?' : ''}`;
  const query = path.includes('?') ? '' : '(?:\\?.*)?';
  const pathStar = path.includes('?') ? '(.*)' : '([^?]*)';
  return new RegExp(`^${schemes}://${wildcards(name!, '([^/]*?)')}\\.?${ports}${wildcards(path, pathStar)}${query}$`);
}

/** Compiles a pattern for a whole name, in any letter case, in which `*` stands for any text. */
export function namePattern(pattern: string): RegExp {
  return new RegExp(`^${wildcards(pattern, '.*')}$`, 'i');
}

function wildcards(pattern: string, star: string): string {
  return pattern
    .split(/\*+/)
    .map((literal) => literal.replace(/[\\^$.+?()[\]{}|]/g, '\\$&'))
    .join(star);
}
