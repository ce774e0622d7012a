import { shellWord, type Tool } from '../tool';

/**
 * pacman's own downloader trusts the system's roots alone, so curl stands in for it. The script adds that to the
 * configuration in force, unless that names a downloader itself. Under --sysroot no file of ours is in reach.
 */
export const pacman: Tool = {
  commands: /^pacman$/,
  // Most repositories do not sign their databases.
  doesWithout: [/^GET \S+\.(?:db|files)\.sig$/],
  inspect: (user) => ({
    connect({ directory, wrap }) {
      if (!user.which('pacman') || !user.which('curl')) return;
      const script = `case " $* " in *' --sysroot'*) exec "$program" "$@" ;; esac
own=/etc/pacman.conf previous=
for argument; do
  shift
  case $previous:$argument in
    --config:*) own=$argument ;;
    *:--config=*) own=\${argument#*=} ;;
    *:--config) ;;
    *) set -- "$@" "$argument" ;;
  esac
  previous=$argument
done
config=${shellWord(directory)}/pacman.$$.conf
umask=$(umask); umask 077
printf '[options]\\nXferCommand = curl -fsSLR -C - -o %%o %%u\\n' >"$config" && cat -- "$own" >>"$config" || config=$own
umask "$umask"
exec "$program" --config "$config" "$@"`;
      wrap('pacman', script);
    },
  }),
};
