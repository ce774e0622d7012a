import { basename, delimiter } from 'node:path';
import { HASHED_NAME } from '../../../proxy/upstream/dialer/roots';
import { allSetTo, ownProxies, type Tool } from '../tool';

const ROOT_FILES = [
  'SSL_CERT_FILE', // OpenSSL, and so Python, Ruby, PHP and .NET; Go; uv
  'CURL_CA_BUNDLE',
  'AWS_CA_BUNDLE',
];

/** These outrank SSL_CERT_FILE for some program, so they are replaced where they are set. */
const OVERRIDES = [
  'NIX_SSL_CERT_FILE',
  'HTTPLIB2_CA_CERTS',
  'CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE',
  'GRPC_DEFAULT_SSL_ROOTS_FILE_PATH',
];

/** The variables that most programs read. NO_PROXY stays as it is. */
export const common: Tool = {
  commands: /(?!)/,
  inspect(user) {
    const { environment } = user;
    return {
      roots: user.read([
        ...user.variables(...ROOT_FILES, ...OVERRIDES),
        ...(environment.SSL_CERT_DIR ? environment.SSL_CERT_DIR.split(delimiter) : []).flatMap((directory) => {
          // OpenSSL reads only the names that are hashes. Go also takes a directory without any.
          const files = user.list(directory);
          const hashed = files.filter((file) => HASHED_NAME.test(basename(file)));
          return hashed.length > 0 ? hashed : files;
        }),
      ]),
      proxies: (['http', 'https'] as const).flatMap((scheme) => {
        const names = [`${scheme}_proxy`, `${scheme.toUpperCase()}_PROXY`, 'all_proxy', 'ALL_PROXY'];
        const name = names.find((candidate) => environment[candidate]);
        return name ? ownProxies(name, [environment[name]], scheme) : [];
      }),
      connect: ({ url, bundle }) => ({
        ...allSetTo(url, ['http_proxy', 'https_proxy', 'HTTP_PROXY', 'HTTPS_PROXY']),
        ...allSetTo(bundle, [...ROOT_FILES, ...OVERRIDES.filter((name) => environment[name])]),
      }),
    };
  },
};
