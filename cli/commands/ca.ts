import { X509Certificate } from 'node:crypto';
import { printable } from '../../proxy/activity/printable';
import { Authority } from '../../proxy/tls/authority';
import { type ConfigSources, loadSettings } from '../../config/sources';

/** `ngcache ca`: says where the certificate is and how to trust it. It changes no trust store. */
export async function ca(sources: ConfigSources, options: { path?: boolean; json?: boolean }): Promise<void> {
  const { certificatePath: path, certificate } = await Authority.load((await loadSettings(sources)).https);
  const { fingerprint256: sha256, validTo: expires } = new X509Certificate(certificate);
  if (options.path) return console.log(path);
  if (options.json) return console.log(JSON.stringify({ path, sha256, expires }));
  const file = printable(/^[\w./-]+$/.test(path) ? path : `'${path.replaceAll("'", "'\\''")}'`);
  console.log(`${printable(path)}
SHA-256 ${sha256}

Whoever holds this CA's key can pose as any site to a client that trusts it. Trust it as narrowly as you can;
"ngcache run -- COMMAND" needs none of the following.

Systems
  Debian, Ubuntu   sudo cp ${file} /usr/local/share/ca-certificates/ngcache.crt && sudo update-ca-certificates
  Fedora, Arch     sudo trust anchor ${file}
  macOS            sudo security add-trusted-cert -d -k /Library/Keychains/System.keychain ${file}
  Windows          certutil -user -addstore Root "${printable(path)}"

Browsers
  Chromium, Linux  chrome://certificate-manager, Local certificates, Import (elsewhere it follows the system)
  Firefox          Settings, Privacy & Security, View Certificates, Authorities, Import

Tools that add it to their roots
  Node, npm        export NODE_EXTRA_CA_CERTS=${file}
  Java, Maven      keytool -importcert -cacerts -alias ngcache -file ${file}
  Docker           trust it on the system, then restart the daemon

Tools that take it in place of their roots (append your system's bundle if some hosts are not intercepted)
  curl             export CURL_CA_BUNDLE=${file}
  git              export GIT_SSL_CAINFO=${file}
  pip              export PIP_CERT=${file}
  Python, Go       export SSL_CERT_FILE=${file} REQUESTS_CA_BUNDLE=${file}
  cargo            export CARGO_HTTP_CAINFO=${file}`);
}
