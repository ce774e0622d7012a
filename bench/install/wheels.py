"""Usage: wheels.py NAME DIRECTORY. Packs a distribution that Debian installed, and all that it requires, as wheels."""
import re
import subprocess
import sys
import sysconfig
from importlib.metadata import Distribution
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

from pip._vendor.packaging.requirements import Requirement

SITE = Path('/usr/lib/python3/dist-packages')


def normal(name):
    return re.sub(r'[-_.]+', '_', name).lower()


def installed():
    for path in sorted(SITE.glob('*-info')):
        dist = Distribution.at(path)
        yield normal(dist.name), (dist, path)


INSTALLED = dict(installed())


def dpkg(*args):
    return subprocess.check_output(['dpkg-query', *args], text=True)


def files_beside(metadata):
    """Debian leaves out most lists of files, so its own is used."""
    package = dpkg('--search', metadata).split(': ')[0]
    paths = map(Path, dpkg('--listfiles', package).splitlines())
    files = [path.relative_to(SITE) for path in paths if SITE in path.parents and path.is_file()]
    return [file for file in files if not file.parts[0].endswith(('.egg-info', '.dist-info'))]


def requirements_of(dist, extras):
    for requirement in map(Requirement, dist.requires or []):
        marker = requirement.marker
        is_wanted = not marker or any(marker.evaluate({'extra': extra}) for extra in ['', *extras])
        if is_wanted and normal(requirement.name) in INSTALLED:
            yield requirement


def pack(name, extras, directory, done):
    if name in done:
        return
    done.add(name)
    dist, metadata = INSTALLED[name]
    requirements = list(requirements_of(dist, extras))
    files = files_beside(metadata)
    is_pure = not any(file.suffix == '.so' for file in files)
    tag = 'py3-none-' + ('any' if is_pure else normal(sysconfig.get_platform()))
    version = dist.version.split('+')[0]
    info = f'{name}-{version}.dist-info'
    # Names alone, since Debian does not always ship a version that the range allows.
    fields = [f'Name: {dist.name}', f'Version: {version}', *(f'Requires-Dist: {each.name}' for each in requirements)]
    text = '\n'.join(['Metadata-Version: 2.1', *fields, ''])
    path = directory / f'{name}-{version}-{tag}.whl'
    Path(f'{path}.metadata').write_text(text)
    with ZipFile(path, 'w', ZIP_DEFLATED, strict_timestamps=False) as wheel:
        for file in files:
            wheel.write(SITE / file, file)
        wheel.writestr(f'{info}/METADATA', text)
        wheel.writestr(f'{info}/WHEEL', f'Wheel-Version: 1.0\nRoot-Is-Purelib: {str(is_pure).lower()}\nTag: {tag}\n')
        wheel.writestr(f'{info}/RECORD', ''.join(f'{each},,\n' for each in [*wheel.namelist(), f'{info}/RECORD']))
    for each in requirements:
        pack(normal(each.name), each.extras, directory, done)


pack(normal(sys.argv[1]), [], Path(sys.argv[2]), set())
