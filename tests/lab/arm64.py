"""A small arm64 guest. Its packages are only unpacked, so that building it runs no arm64 program."""

import shutil
import subprocess
import sys

from tests.lab.debian import PYTHON, Architecture, bootstrap, run, wheels
from tests.lab.disks import CLONE, OFFLINE_PIP, SIZE, Disk
from tests.rig.machine import ROOT
from tests.rig.packaging import copy_build_context

# The Cortex-A53 is ARMv8.0, as in a Raspberry Pi 3. A wheel that needs a later processor fails on it.
ARM64 = Architecture("arm64", "aarch64", ("-machine", "virt", "-cpu", "cortex-a53"), "ttyAMA0")
PACKAGES = (
    *("base-files", "dash", "coreutils", "busybox-static", "openssh-server", "python3-venv"),
    "libstdc++6",  # Some wheels link it. Every whole Debian has it, for apt.
    *("linux-image-arm64", "tiny-initramfs"),
)
MODULES = (
    *("virtio_pci_legacy_dev", "virtio_pci_modern_dev", "virtio_pci", "virtio_blk"),
    *("virtio_console", "virtio-rng", "crc16", "crc32c_generic", "mbcache", "jbd2", "ext4"),
)
"""In the order of loading."""

# The packages' install scripts would have made the first two.
FILES = {
    "etc/passwd": "root:*:0:0::/root:/bin/sh\nsshd:*:100:65534::/run/sshd:/bin/false\n",
    "etc/hosts": "127.0.0.1 localhost\n",
    "etc/pip.conf": OFFLINE_PIP,
    "etc/ssh/lab.conf": "HostKey /etc/ssh/host\nAuthorizedKeysFile /etc/ssh/lab.pub\nLoginGraceTime 0\n",
}
INIT = """\
#!/busybox sh
/busybox mkdir -p /bin /dev /disk
/busybox --install -s /bin
trap 'poweroff -f' EXIT
set -e
for module in /*.ko; do insmod "$module"; done
mount -t devtmpfs dev /dev
mount -t ext4 /dev/vda /disk
mkdir -p /disk/run/sshd
mount -t devtmpfs dev /disk/dev
mount -t proc proc /disk/proc
ip link set lo up
until [ -e /dev/vport* ]; do sleep 1; done
chroot /disk /usr/sbin/sshd -i -e -f /etc/ssh/lab.conf <>$(echo /dev/vport*) >&0
"""


def with_clone(folder):
    """A disk with Python, a clone and the wheels. Nothing is installed yet."""
    run("cp", "--archive", bootstrap("unpacked", ARM64, PACKAGES, "extract"), root := folder / "root")
    _take_out_kernel(root, folder)
    copy_build_context(root / CLONE[1:])
    shutil.copytree(wheels(ARM64, ROOT), root / "srv/wheels")
    for name, text in FILES.items():
        (root / name).write_text(text)
    for key in (root / "etc/ssh/host", folder / "key"):
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "lab", "-f", key)
    shutil.copy(folder / "key.pub", root / "etc/ssh/lab.pub")
    if sys.version.startswith(f"{PYTHON}."):  # Bytecode is the same on every processor, and saves the guest minutes.
        run(sys.executable, "-m", "compileall", "-q", root / f"usr/lib/python{PYTHON}")
    run("mke2fs", "-q", "-t", "ext4", "-d", root, folder / "disk.raw", SIZE)
    shutil.rmtree(root)
    return Disk(ARM64, folder)


def _take_out_kernel(root, folder):
    """Writes vmlinuz, and an initrd.img that mounts the disk and starts sshd."""
    [kernel] = root.glob("boot/vmlinuz-*")
    kernel.rename(folder / "vmlinuz")
    (initrd := folder / "initrd").mkdir()
    modules = {path.stem: path for path in root.glob("lib/modules/**/*.ko")}
    for position, name in enumerate(MODULES):
        shutil.copy(modules[name], initrd / f"{position:02}-{name}.ko")
    shutil.rmtree(root / "lib/modules")
    shutil.copy(root / "bin/busybox", initrd)
    (initrd / "init").write_text(INIT)
    (initrd / "init").chmod(0o755)
    names = "\n".join(path.name for path in initrd.iterdir()).encode()
    archive = subprocess.check_output(["cpio", "--quiet", "--create", "--format=newc"], input=names, cwd=initrd)
    (folder / "initrd.img").write_bytes(archive)
