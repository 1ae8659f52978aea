import asyncio
import json
import zipfile

import openpyxl
import pytest
from typer.testing import CliRunner

from gateway.cli.main import build
from tests.rig.machine import until
from tests.rig.process import GatewayProcess, oldwire
from tests.rig.web import password_hash


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def support(site):
    target = site.with_name("out.zip")
    result = CliRunner().invoke(build("support"), ["support", str(site), str(target)])
    assert result.exit_code == 0, result.output
    return members_of(target)


def holders(members, *secrets):
    forms = [form for secret in secrets for form in (secret, secret.encode().hex(" "))]
    return [name for name, text in members.items() if any(form in text for form in forms)]


async def test_it_has_the_log_and_traffic_of_a_running_gateway_and_of_a_stopped_one(tmp_path, monkeypatch):
    """The peer stands for another master that signs on. A port's name brings the gateway's own secret into the log."""
    heard = bytearray()

    async def peer(reader, writer):
        writer.write(b"\x10\x02\x01\x01\x70\x05\x01THEIRS\x00" + bytes(40))
        while data := await reader.read(100):
            heard.extend(data)

    folder = tmp_path / ("deeper-than-a-socket-address-may-be-" * 3)
    folder.mkdir()
    async with await asyncio.start_server(peer, "127.0.0.1", 0) as server:
        port = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        (site := folder / "site.yaml").write_text(f"""\
site: north
lines:
  - {{name: tap, port: "{port}", protocol: bsap, mode: listen}}
  - {{name: wells, port: "{port}", protocol: bsap, devices: [{{name: rtu, address: 1, password: "${{A}}"}}]}}
  - {{name: lost, port: "/dev/${{A}}", protocol: bsap, mode: listen}}
""")
        monkeypatch.setenv("A", "OURS12")
        async with GatewayProcess(site, "--traffic", "tap") as gateway:
            monkeypatch.delenv("A")  # as in the shell of whoever asks for support
            await until(lambda: heard and "54 48 45" in gateway.log and "OURS12" in gateway.log)
            await until((folder / "data/support/socket").exists)
            done = await oldwire("support", site, folder / "live.zip")
            assert await gateway.stop() == 0
    assert done.returncode == 0, done.stderr
    for members, run in ((members_of(folder / "live.zip"), "running"), (support(site), "saved")):
        assert "site north is running" in members[f"{run}/log.txt"]
        assert " > 10 02 01 " in members[f"{run}/traffic/2-wells.trace"]
        assert "left out" in members[f"{run}/traffic/1-tap.trace"]
        assert [line["connected"] for line in json.loads(members[f"{run}/status.json"])["lines"]] == [True, True, False]
        assert members["versions.txt"].startswith("oldwire 0.")
        assert holders(members, "OURS12", "THEIRS") == []
    assert "No gateway is running" in members["summary.txt"]


def test_tables_and_profiles_come_without_their_secrets(tmp_path):
    (site := tmp_path / "site.yaml").write_text(f"""\
site: north   # literal1 was too weak
users: [{{name: olga, password_hash: "{password_hash()}"}}]
mqtt: {{url: "mqtt://127.0.0.1:1", username: u, password: literal1}}
lines:
  - {{name: a, port: a, protocol: bsap, profile: rtu, devices: a.csv}}
  - {{name: b, port: b, protocol: bsap, devices: b.xlsx}}
""")
    (tmp_path / "rtu.yaml").write_text('password: "{{who}}"\nparameters: {who: INPROF}\ntags: tags.csv')
    (tmp_path / "tags.csv").write_text("name,source\nlevel,@GV.AS2.\n")
    (tmp_path / "a.csv").write_text(
        "Name;Address;Password;parameters.who\nw1;1;INCSV1;PARAM1\nw2;2;9;\nw3;3;;;MOVED1\n"
    )
    book = openpyxl.Workbook()
    for row in (["Device", "Addr", "Pass word"], ["x1", 1, "INBOOK"]):
        book.active.append(row)
    book.save(tmp_path / "b.xlsx")
    members = support(site)
    assert holders(members, "literal1", "scrypt", "INPROF", "INCSV1", "PARAM1", "MOVED1", "INBOOK") == []
    assert "w2,2,(hidden)," in members["site/a.csv"]
    assert "x1,1,(hidden)" in members["site/b.xlsx.1.csv"]
    assert "@GV.AS2." in members["site/tags.csv"]


@pytest.mark.parametrize(
    "fault", ["lines: [", "\tlines:", "mqtt:\n  password: 'hunter2", "\0", "mqtt: {password: a,hunter2}"]
)
def test_a_site_file_that_does_not_load_is_packed_with_its_problems(tmp_path, fault):
    (tmp_path / "kept/support").mkdir(parents=True)
    (tmp_path / "kept/support/latest-run").write_bytes(b"cut short")
    (site := tmp_path / "site.yaml").write_text(f"site: north\ndata_dir: kept\nx-old: {{password: hunter2}}\n{fault}\n")
    members = support(site)
    assert members["check.txt"].startswith(f"The site file does not load:\n{site}:")
    assert members["site/site.yaml"].startswith("site: north\n")
    assert "saved/ is left out" in members["summary.txt"]
    assert holders(members, "hunter2") == []


@pytest.mark.parametrize(
    ("site", "target", "cause"),
    [("none.yaml", "a.zip", "no such file"), ("site.yaml", "site.yaml", ".zip"), ("site.yaml", "no/a.zip", "written")],
)
def test_a_wrong_argument_gets_its_cause(tmp_path, site, target, cause):
    (tmp_path / "site.yaml").write_text("site: north")
    result = CliRunner().invoke(build("support"), ["support", str(tmp_path / site), str(tmp_path / target)])
    assert (result.exit_code > 0, cause in result.output) == (True, True)
    assert (tmp_path / "site.yaml").read_text() == "site: north"
