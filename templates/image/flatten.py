"""Turns a tenant's OCI archive, `docker save` archive or root tarball into one plain root tar.

Arguments: the archive, an empty folder, the tar to write, and the most bytes and entries allowed.
It prints JSON: the image's variables as "env", or a "problem". It runs in a jail, and unpacks inside a chroot there,
where no link or path can lead outside the image.
"""
import bz2, encodings.latin_1, grp, gzip, json, lzma, os, pwd, shlex, shutil, sys, tarfile, zlib  # noqa: loaded before the chroot

source, root, output = sys.argv[1:4]
room = {'bytes': int(sys.argv[4]), 'entries': int(sys.argv[5])}


class Problem(Exception):
    pass


def spend(what, amount):
    room[what] -= amount
    if room[what] < 0:
        raise Problem(f'too-many-{what}')


def open_tar(file):
    if file.read(4) == b'\x28\xb5\x2f\xfd':
        raise Problem('It is compressed with zstd, which is not supported. Use gzip.')
    file.seek(0)
    return tarfile.open(fileobj=file)


def layers_and_config(archive):
    members = {}
    for count, member in enumerate(archive):
        if count > room['entries']:
            raise Problem('too-many-entries')
        members[os.path.normpath(member.name)] = member

    def file(name):
        return archive.extractfile(members[os.path.normpath(name)])

    def read(name):
        return json.loads(file(name).read(10_000_000))

    def blob(descriptor):
        return 'blobs/' + descriptor['digest'].replace(':', '/')

    if 'manifest.json' in members and 'etc' not in members:
        manifest = read('manifest.json')[0]
        return [open_tar(file(name)) for name in manifest['Layers']], read(manifest['Config'])
    if 'oci-layout' not in members:
        return [archive], {}
    manifest = read('index.json')
    for _ in range(5):
        if 'manifests' in manifest:
            fitting = [each for each in manifest['manifests'] if each.get('platform', {}).get('architecture', 'amd64') == 'amd64']
            if not fitting:
                raise Problem('It has no image for amd64.')
            manifest = read(blob(fitting[0]))
    return [open_tar(file(blob(layer))) for layer in manifest['layers']], read(blob(manifest['config']))


def remove(path):
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)


def apply(layer):
    members = []
    for member in layer:
        spend('entries', 1)
        spend('bytes', member.size)
        member.name = os.path.normpath('/' + member.name.lstrip('/'))
        folder, name = os.path.split(member.name)
        # A whiteout hides what earlier layers put there, so all of them come before this layer's own files.
        if name == '.wh..wh..opq':
            for hidden in os.listdir(folder) if os.path.isdir(folder) else []:
                remove(os.path.join(folder, hidden))
        elif name.startswith('.wh.'):
            remove(os.path.join(folder, name[4:]))
        elif name and not member.isdev():
            members.append(member)
    for member in members:
        if not (member.isdir() and os.path.isdir(member.name)):
            remove(member.name)
        member.uid, member.gid = (number if 0 <= number < 65536 else 65534 for number in (member.uid, member.gid))
        layer.extract(member, '/', numeric_owner=True)


def keep_path(path):
    """sshd and login shells each set a PATH of their own, and only these files come after that."""
    for name, line in (('/root/.ssh/environment', f'PATH={path}'), ('/etc/profile.d/image-path.sh', f'export PATH={shlex.quote(path)}')):
        os.makedirs(os.path.dirname(name), exist_ok=True)
        with open(name, 'a') as file:
            print(line, file=file)


def counted(member):
    room['written'] += member.size
    if room['written'] > int(sys.argv[4]) + 1_000_000:
        raise Problem('too-many-bytes')
    return member


def main():
    layers, config = layers_and_config(open_tar(open(source, 'rb')))
    if config.get('architecture', 'amd64') != 'amd64':
        raise Problem('It is not an image for amd64.')
    env = dict(pair.split('=', 1) for pair in (config.get('config') or {}).get('Env') or [] if '=' in pair)
    flat = tarfile.open(output, 'w')
    os.chroot(root)
    os.chdir('/')
    for layer in layers:
        apply(layer)
    if not any(os.path.isdir(name) for name in ('/bin', '/usr', '/etc')) and not config:
        raise Problem('It has no bin, usr or etc at its top, so it is not a root file system.')
    if 'PATH' in env:
        keep_path(env['PATH'])
    if not os.path.lexists('/tmp'):
        os.mkdir('/tmp')
        os.chmod('/tmp', 0o1777)
    os.chmod('/', 0o755)
    room['written'] = 0
    flat.add('/', '.', filter=counted)
    flat.close()
    return {'env': env}


try:
    result = main()
except Problem as problem:
    result = {'problem': str(problem)}
except Exception as error:
    result = {'problem': f'It cannot be read as an OCI archive or a tar ({type(error).__name__}: {str(error).splitlines()[0][:200] if str(error) else ""}).'}
print(json.dumps(result))
