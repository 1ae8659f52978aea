"""Where the image and the unit keep data, and what becomes of data that a release left beside the site file."""

import os
import subprocess
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from gateway.mapping.loader import load_data_dir
from tests.rig.machine import ROOT, free_port, tool
from tests.rig.process import OLDWIRE, GatewayProcess, oldwire, write_site

NOBODY = 65534


@pytest.fixture
def volume(tmp_path, monkeypatch):
    monkeypatch.setenv("OLDWIRE_DATA_DIR", str(tmp_path / "volume"))
    return tmp_path / "volume"


@pytest.fixture
def released_site(tmp_path):
    with tarfile.open(ROOT / "tests" / "released" / "0.1.0" / "data.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (path := tmp_path / "site" / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.extractfile(member).read())
    line = {"name": "yard", "port": f"tcp://127.0.0.1:{free_port()}", "protocol": "iso10368"}
    return write_site(tmp_path / "site", site="field", data_dir=None, lines=[line])


@pytest.mark.parametrize("name", ["Dockerfile", "systemd/oldwire.service"])
def test_the_image_and_the_unit_name_the_folder_that_they_may_write(name):
    assert "OLDWIRE_DATA_DIR=/var/lib/oldwire\n" in (ROOT / "deploy" / name).read_text()


async def test_a_released_site_goes_on_with_the_data_beside_its_file(released_site, volume):
    records = (await oldwire("export", released_site, "records")).stdout
    assert records.count("\n") > 10
    async with GatewayProcess(released_site) as gateway:
        assert await gateway.stop() == 0
    assert (await oldwire("export", released_site, "records")).stdout == records
    assert not volume.exists()


def test_in_a_read_only_mount_it_says_what_to_do_and_starts_no_second_journal(released_site, volume):
    in_a_namespace = [tool("unshare"), "--map-root-user", "--mount"]
    if subprocess.run([*in_a_namespace, "true"]).returncode:
        pytest.skip("this user cannot make a mount namespace")
    read_only = ["sh", "-c", 'mount --bind --read-only "$0" "$0" && exec "$@"', released_site.parent]
    command = [*in_a_namespace, *read_only, *OLDWIRE, "run", released_site]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 1
    assert f"cannot use {released_site.parent}/data as the data folder (Read-only file system)" in ended.stderr
    assert "move there all that this one holds" in ended.stderr
    assert not volume.exists()


def test_a_data_folder_that_cannot_be_entered_is_not_passed_over(volume):
    with TemporaryDirectory() as name:  # Only its owner may enter `tmp_path`.
        folder, user = Path(name), os.geteuid()
        folder.chmod(0o755)
        site = write_site(folder, data_dir=None)
        assert load_data_dir(site) == volume
        (folder / "data").mkdir(mode=0)
        os.seteuid(user or NOBODY)  # Root may enter anywhere.
        try:
            assert load_data_dir(site) == folder / "data"
        finally:
            os.seteuid(user)
