import { propertiesIn, TRUST_STORE } from '../java/properties';
import { ownRoots } from '../java/roots';
import { PASSWORD, trustStoreOf } from '../java/trust-store';
import { shellWord, type Tool } from '../tool';

/** Bazel reads the common proxy variables, but drops JAVA_TOOL_OPTIONS. Its roots take startup options. */
export const bazel: Tool = {
  commands: /^bazel(?:isk)?$/,
  inspect(user) {
    const { BAZELRC } = user.environment;
    const named = BAZELRC ? BAZELRC.split(',') : [];
    const own = user.read(['/etc/bazel.bazelrc', ...user.upwards('.bazelrc').reverse(), '~/.bazelrc', ...named]);
    return {
      roots: ownRoots(user, propertiesIn(own.flatMap((text) => text.match(/^startup\s.*/gm) ?? []).join(' '))),
      connect({ roots, write, wrap }) {
        const store = write('bazel.jks', trustStoreOf(roots), 0o644).replaceAll('\\', '/');
        const flags = [`=${store}`, 'Type=JKS', `Password=${PASSWORD}`]
          .map((setting) => shellWord(`--host_jvm_args=-D${TRUST_STORE}${setting}`))
          .join(' ');
        // Only recent versions read BAZELRC.
        for (const name of ['bazel', 'bazelisk']) wrap(name, scriptWith(flags));
        return { BAZELRC: [...named, write('bazelrc', `startup ${flags}\n`, 0o644)].join(',') };
      },
    };
  },
};

/** Some flags work only as the first argument. */
function scriptWith(flags: string): string {
  return `case $1 in
  --version | --print_env) exec "$program" "$@" ;;
  --strict | --migrate | --bisect=*) first=$1; shift; exec "$program" "$first" ${flags} "$@" ;;
esac
exec "$program" ${flags} "$@"`;
}
