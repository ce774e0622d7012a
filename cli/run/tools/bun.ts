import { join } from 'node:path';
import { valuesIn } from '../config-file';
import { shellWord, type Tool } from '../tool';

/** Bun reads the common variables and Node's. Roots in its files replace those, and only a flag outranks them. */
export const bun: Tool = {
  commands: /^bunx?$/,
  inspect(user) {
    const files = user.read([
      ...['bunfig.toml', '.npmrc'].flatMap((name) => user.upwards(name)),
      ...['.bunfig.toml', '.npmrc'].flatMap((name) => [join(user.home, name), join(user.configHome, name)]),
    ]);
    const [paths, inline] = [valuesIn(files, /^cafile$/), valuesIn(files, /^ca(?:\[\])?$/)];
    return {
      roots: [...user.read(paths), ...inline.map((pem) => pem.replaceAll('\\n', '\n'))],
      connect({ bundle, wrap }) {
        if (paths.length + inline.length === 0) return;
        const script = `case $1 in
  install | i | ci | add | a | remove | rm | update | outdated | audit | info | publish)
    first=$1; shift; exec "$program" "$first" --cafile ${shellWord(bundle)} "$@" ;;
esac
exec "$program" "$@"`;
        wrap('bun', script);
      },
    };
  },
};
