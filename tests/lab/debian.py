"""What the lab fetches: Debian's packages and Python's wheels, from wherever this machine's apt and pip get them."""

import hashlib
import os
import shutil
import subprocess
import sys
from typing import NamedTuple

from tests.rig.machine import ROOT

CACHE = ROOT / "build" / "lab"
SUITE = "bookworm"
GLIBC_MINOR = 36
PYTHON = "3.11"


class Architecture(NamedTuple):
    name: str
    """As Debian calls it."""
    processor: str
    """As QEMU and pip call it."""
    board: tuple[str, ...]
    """QEMU's options."""
    console: str


AMD64 = Architecture("amd64", "x86_64", ("-machine", "q35,sata=off,smbus=off", "-cpu", "Nehalem"), "ttyS0")


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def cached(name, inputs, build):
    """A folder in build/lab. `build` fills it, unless it has already done so for the same inputs."""
    folder, stamp = CACHE / name, CACHE / f"{name}.inputs"
    digest = hashlib.sha256(repr(inputs).encode()).hexdigest()
    if not (folder.exists() and stamp.exists() and stamp.read_text() == digest):
        stamp.unlink(missing_ok=True)
        if folder.exists():
            shutil.rmtree(folder)
        folder.mkdir(parents=True)
        build(folder)
        stamp.write_text(digest)
    return folder


def bootstrap(name, architecture, packages, variant="apt"):
    """A Debian root. Only the variant `extract` can be for another architecture than this machine's."""
    assert os.geteuid() == 0, "the lab must run as root, to build the guest's disk"

    def build(root):
        proxies = [line for line in _output("apt-config", "dump", "Acquire") if "proxy" in line.lower()]
        run(
            *("mmdebstrap", f"--variant={variant}", f"--architectures={architecture.name}"),
            f"--include={','.join(packages)}",
            *(f"--aptopt={line}" for line in proxies),
            *(SUITE, root, f"deb {mirror()} {SUITE} main"),
        )

    return cached(f"{architecture.name}-{name}", (SUITE, sorted(packages)), build)


def mirror():
    mirrors = _output("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian")
    assert mirrors, "apt knows no Debian mirror. Run `apt-get update` on a Debian machine."
    return mirrors[0]


def wheels(architecture, *checkouts):
    """A folder with all that deploy/install.sh asks of pip in these checkouts."""
    locks = [(each / "requirements" / "run.txt", each / "requirements" / "dev.txt") for each in checkouts]

    def build(folder):
        tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, GLIBC_MINOR + 1))]
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:", "--dest", folder]
        download += [f"--python-version={PYTHON}", *(f"--platform={tag}_{architecture.processor}" for tag in tags)]
        for product, tools in locks:
            run(*download, "--requirement", product)
            run(*download, "--constraint", tools, "hatchling")

    return cached(f"{architecture.name}-wheels", [lock.read_text() for pair in locks for lock in pair], build)


def _output(*command):
    return subprocess.check_output(command, text=True).splitlines()
