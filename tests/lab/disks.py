"""The guests' disks. All that need not be proved in a guest is done here, at this machine's own speed."""

import hashlib
import io
import lzma
import os
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.lab.debian import PYTHON, SUITE, Architecture, bootstrap, cached, run, wheels
from tests.lab.manual import command
from tests.rig.machine import ROOT

HOST_PACKAGES = ("mmdebstrap", "e2fsprogs", "git", "openssh-client", "qemu-utils")
GUEST_PACKAGES = (
    *("systemd-sysv", "udev", "dbus", "kmod", "sudo", "procps", "e2fsprogs", "tiny-initramfs", "openssh-server"),
    *("python3-venv", "podman", "crun", "catatonit"),
)
BOOT_MODULES = "virtio_pci,virtio_blk,virtio_console,crc32c_generic,ext4"
UNUSED_UNITS = (
    *("ssh.service", "getty.target", "systemd-logind.service", "e2scrub_reap.service", "timers.target"),
    *("podman.service", "podman.socket", "podman-auto-update.service", "ldconfig.service"),
    *("dev-hugepages.mount", "sys-kernel-debug.mount", "sys-kernel-tracing.mount", "sys-kernel-config.mount"),
    *("sys-fs-fuse-connections.mount", "systemd-pstore.service", "systemd-binfmt.service", "cni-dhcp.service"),
    *("systemd-journal-flush.service", "systemd-update-utmp.service", "systemd-update-utmp-runlevel.service"),
    *("systemd-user-sessions.service", "systemd-modules-load.service", "systemd-sysusers.service", "dev-mqueue.mount"),
    *("modprobe@loop.service", "modprobe@dm_mod.service", "systemd-random-seed.service", "systemd-repart.service"),
)
"""Each would add seconds to every boot."""
UDEV_RULES = {"50-udev-default.rules", "60-serial.rules", "80-drivers.rules"}
XZ_MAGIC = b"\xfd7zXZ\0"
SIZE = "4G"

PRODUCT = ("gateway", "mappings", "requirements", "deploy", "pyproject.toml", "README.md", "LICENSE", ".dockerignore")
RELEASE = "893ad27"
CLONE, RELEASED_CLONE = "/srv/oldwire", "/srv/released"
OFFLINE_PIP = "[global]\nno-index = true\nfind-links = /srv/wheels\n"
STORAGE = '[storage]\ndriver = "overlay"\nrunroot = "/run/containers"\ngraphroot = "/var/lib/containers/storage"\n'

SSH_UNIT = """\
[Unit]
Description=The lab's way in: sshd on a virtio port, since the guest has no network
DefaultDependencies=no
After=basic.target
[Service]
RuntimeDirectory=sshd
ExecStart=sh -c 'exec /usr/sbin/sshd -i -e -f /etc/ssh/lab.conf <>$(echo /dev/vport*) >&0'
"""


class Disk(NamedTuple):
    """`folder` has disk.raw, vmlinuz, initrd.img, and the key that lets root in."""

    architecture: Architecture
    folder: Path


def with_product(architecture):
    """This checkout is in /opt/oldwire. The page's other steps for systemd are left to the guest."""
    return _disk("product", architecture, lambda root: _install(root, CLONE))


def with_release(architecture):
    """The released version is in /opt/oldwire."""
    return _disk("release", architecture, lambda root: _install(root, RELEASED_CLONE))


def with_image(architecture):
    """The image `oldwire` is in podman's storage."""
    return _disk("image", architecture, lambda root: _build_image(root, architecture))


def _disk(name, architecture, prepare):
    debian = bootstrap("debian", architecture, (*GUEST_PACKAGES, f"linux-image-{architecture.name}"))
    released = cached("released", RELEASE, _unpack_release)
    fetched = wheels(architecture, ROOT, released)
    listing = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard", *PRODUCT], cwd=ROOT, text=True)
    files = [each for each in listing.splitlines() if (ROOT / each).exists()]

    def build(folder):
        run("cp", "--archive", "--reflink=auto", debian, root := folder / "root")
        for each in files:
            (copy := root / CLONE[1:] / each).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / each, copy)
        shutil.copytree(released, root / RELEASED_CLONE[1:])
        shutil.copytree(fetched, root / "srv/wheels")
        (root / "etc/pip.conf").write_text(OFFLINE_PIP)
        _make_bootable(root, folder)
        _shorten_boot(root, folder / "vmlinuz")
        _let_root_in(root, folder / "key")
        prepare(root)
        run("mke2fs", "-q", "-t", "ext4", "-E", "lazy_itable_init=0", "-d", root, folder / "disk.raw", SIZE)
        shutil.rmtree(root)

    contents = [hashlib.sha256((ROOT / each).read_bytes()).digest() for each in (*files, __file__)]
    inputs = files, contents, command("systemd", "install.sh")
    return Disk(architecture, cached(f"{architecture.name}-{name}", inputs, build))


def _unpack_release(folder):
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT))) as archive:
        archive.extractall(folder)


def _inside(root, script):
    run("chroot", root, "/bin/sh", "-ec", script, env={"PATH": "/usr/sbin:/usr/bin"})


def _make_bootable(root, folder):
    [kernel] = root.glob("boot/vmlinuz-*")
    version = kernel.name.removeprefix("vmlinuz-")
    _inside(root, f"mktirfs -o /initrd.lab -m no -M no --include-modules={BOOT_MODULES} {version}")
    (root / "initrd.lab").rename(folder / "initrd.img")
    shutil.copy(kernel, folder / "vmlinuz")
    (root / "etc/hostname").write_text("lab\n")
    (root / "etc/hosts").write_text("127.0.0.1 localhost lab\n")
    _inside(root, f"systemctl --quiet mask {' '.join(UNUSED_UNITS)}; systemd-machine-id-setup")


def _shorten_boot(root, kernel):
    """Under emulation, unpacking the kernel and these files would take half of each boot."""
    packed = kernel.read_bytes()
    kernel.write_bytes(lzma.LZMADecompressor().decompress(packed[packed.index(XZ_MAGIC) :]))
    rules = [each for each in root.glob("lib/udev/rules.d/*") if each.name not in UDEV_RULES]
    dbus = root / "lib/systemd/system/multi-user.target.wants/dbus.service"  # Its socket starts it when it is needed.
    _inside(root, "systemctl --quiet set-default multi-user.target")
    enabled = root.glob("etc/systemd/system/default.target.wants/*")
    for each in (*rules, *enabled, *root.glob("lib/systemd/system-generators/*"), dbus):
        each.unlink()


def _let_root_in(root, key):
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "lab", "-f", key)
    shutil.copy(key.with_suffix(".pub"), root / "etc/ssh/lab.pub")
    settings = "HostKey /etc/ssh/ssh_host_ed25519_key", "AuthorizedKeysFile /etc/ssh/lab.pub", "LoginGraceTime 0"
    (root / "etc/ssh/lab.conf").write_text("\n".join([*settings, "PasswordAuthentication no", ""]))
    (root / "etc/systemd/system/lab.service").write_text(SSH_UNIT)
    _inside(root, "systemctl --quiet add-wants multi-user.target lab.service")


def _install(root, clone):
    _inside(root, f"cd {clone}; {command('systemd', 'install.sh').removeprefix('sudo ')}")


def _build_image(root, architecture):
    """A Debian root with Debian's Python stands in for the Dockerfile's base image, which needs a registry."""
    base = bootstrap("python", architecture, ["python3-venv"])
    (root / "etc/containers/storage.conf").write_text(STORAGE)
    with tempfile.TemporaryDirectory() as scratch:
        store = "--root", root / "var/lib/containers/storage", "--runroot", scratch, "--storage-driver", "overlay"

        def buildah(*arguments):
            settings = {"BUILDAH_FORMAT": "docker", "BUILDAH_ISOLATION": "chroot"}  # Only this format has HEALTHCHECK.
            run("buildah", *store, *arguments, env=os.environ | settings, cwd=root / CLONE[1:])

        buildah("from", "--arch", architecture.name, "--name", "base", "scratch")
        buildah("add", "--quiet", "base", base, "/")
        buildah("config", "--env", "PATH=/usr/sbin:/usr/bin", "base")
        buildah("commit", "--quiet", "--rm", "base", f"python:{PYTHON}-slim-{SUITE}")
        offline = [f"--volume={root / path}:/{path}:ro" for path in ("srv/wheels", "etc/pip.conf")]
        buildah("build", "--pull-never", *offline, "--file", "deploy/Dockerfile", "--tag", "oldwire", ".")
