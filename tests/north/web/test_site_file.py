"""Changing the site file of a running gateway through the API."""

import base64
import errno
import os
from contextlib import asynccontextmanager
from pathlib import Path

import aiohttp
import pytest

from gateway.north.web.site_file import MAX_PROPOSAL_BYTES
from tests.rig.machine import free_port, until
from tests.rig.web import Console, password_hash
from tests.service.test_gateway import running

WELLS = {
    "name": "wells",
    "port": "unplugged",
    "protocol": "bsap",
    "timezone": "UTC",
    "devices": [{"name": "rtu1", "address": 1}, {"name": "rtu2", "address": 2}],
}
ADD_WELLS = {"op": "add-line", "line": WELLS}
ADD_TAG = {"op": "add-tags", "device": "rtu1", "tags": [{"name": "level", "source": "@GV.AS2."}]}
RESTORE = {"op": "restore"}
SHEET = {
    "op": "set-sheet",
    "device": "rtu2",
    "name": "p.csv",
    "data": base64.b64encode(b"name,source\na,A.B.").decode(),
}


class Engineer(Console):
    async def site(self):
        return await self.ask("GET", "/api/site")

    async def send(self, route, *changes, user="erin", version=None):
        version = version or (await self.site()).json["version"]
        return await self.post(f"/api/site/{route}", user, version=version, changes=changes)

    async def apply(self, *changes):
        answer = await self.send("apply", *changes)
        assert answer.status == 200, answer.text
        return answer.json


@asynccontextmanager
async def empty_site(folder, commissioning="true"):
    port, path = free_port(), folder / "site.yaml"
    users = [
        f"  - {{name: {name}, role: {role}, password_hash: {password_hash()}}}"
        for name, role in (("erin", "engineer"), ("olga", "operator"))
    ]
    web = f"web: {{listen: {port}, writes: true, commissioning: {commissioning}}}"
    path.write_text("\n".join(["site: test", "data_dir: data", web, "users:", *users, ""]))
    path.chmod(0o640)
    jar = aiohttp.CookieJar(unsafe=True)
    async with running(path) as gateway, aiohttp.ClientSession(cookie_jar=jar) as client:
        await until(lambda: gateway.plant.northbounds["web"].up)
        console = Engineer(plant=gateway.plant, client=client, url=f"http://127.0.0.1:{port}", path=path)
        await console.post("/api/sign-in", None, name="erin", password="côrrect:horse")
        yield console


@pytest.fixture
async def console(tmp_path):
    async with empty_site(tmp_path) as running_site:
        yield running_site


async def test_an_empty_site_is_commissioned_audited_and_restored(console):
    empty = console.path.read_bytes()
    preview = await console.send("preview", ADD_WELLS)
    assert "+  - name: wells\n" in preview.json["diff"]
    assert "scrypt" not in preview.text
    assert console.path.read_bytes() == empty

    applied = await console.apply(ADD_WELLS, ADD_TAG, SHEET)
    assert applied["changes"] == ["line wells was started"]
    assert ("level" in console.plant.devices["rtu1"].tags, "a" in console.plant.devices["rtu2"].tags) == (True, True)
    site = (await console.site()).json
    assert (site["version"], site["can_restore"]) == (applied["version"], True)
    assert (site["lines"][0]["keys"]["port"], site["lines"][0]["devices"]) == ("unplugged", ["rtu1", "rtu2"])
    assert console.path.stat().st_mode & 0o777 == 0o640
    assert (await console.post("/api/reload", "erin")).json == {"changes": []}

    await console.apply(RESTORE)
    assert (console.path.read_bytes(), console.plant.lines) == (empty, {})
    restore, change = (await console.get("/api/history/commands"))["rows"]
    assert (restore["who"], restore["action"], restore["outcome"]) == ("web:erin", "restore-site", "done")
    assert change["request"].startswith("add line wells on unplugged with devices rtu1, rtu2; add tag level to rtu1")


async def test_it_needs_an_engineer_and_the_switch(console, tmp_path):
    for route in ("preview", "apply", "download"):
        assert (await console.send(route, ADD_WELLS, user="olga")).status == 403
    console.client.cookie_jar.clear()
    assert (await console.site()).status == 401
    (other := tmp_path / "off").mkdir()
    async with empty_site(other, commissioning="false") as off:
        assert (await off.site()).status == (await off.send("apply", ADD_WELLS, version="1")).status == 404


async def test_an_edit_by_hand_is_noticed_and_is_never_undone(console):
    version = (await console.apply(ADD_WELLS))["version"]
    console.path.write_text(by_hand := console.path.read_text().replace("role: operator", "role: viewer"))
    assert (await console.send("apply", ADD_TAG, version=version)).status == 409
    assert "nothing to restore" in (await console.send("apply", RESTORE)).json["error"]
    assert "Reload first" in (await console.send("apply", ADD_TAG)).json["error"]
    assert console.path.read_text() == by_hand


async def test_a_change_that_the_reload_refuses_leaves_the_old_file(console):
    console.path.write_text(before := console.path.read_text().replace("site: test", "site: other"))
    answer = await console.send("apply", ADD_WELLS, SHEET)
    assert (answer.status, "needs a restart" in answer.text) == (422, True)
    assert (console.path.read_text(), list(console.path.parent.glob("*.csv"))) == (before, [])
    assert (await console.get("/api/history/commands"))["rows"][0]["outcome"] == "refused"


async def test_a_tag_out_cannot_be_shed(console):
    await console.apply(ADD_WELLS)
    crew = await console.post("/api/action", "erin", device="rtu1", action="tag-out", arguments={"note": "crew"})
    assert crew.status == 200
    assert "rtu1 is tagged out" in (await console.send("apply", RESTORE)).json["error"]
    (console.path.parent / "alias").symlink_to("unplugged")
    await console.apply({"op": "add-line", "line": WELLS | {"name": "tap", "mode": "listen", "devices": None}})
    again = [{"name": "again", "address": 1}]
    for changes in (
        [{"op": "change-line", "line": "tap", "keys": {"mode": "poll", "port": "alias", "devices": again}}],
        [{"op": "remove-line", "line": "wells"}],
        [{"op": "remove-devices", "devices": ["rtu1"]}, {"op": "add-devices", "line": "wells", "devices": again}],
        [{"op": "change-line", "line": "wells", "keys": {"devices": [{"name": "rtu1", "address": 9}, *again]}}],
        [{"op": "change-line", "line": "wells", "keys": {"port": "elsewhere"}}],
        [{"op": "add-line", "line": WELLS | {"name": "twin", "port": "alias", "devices": again}}],
    ):
        assert "rtu1 is tagged out by web:erin: crew" in (await console.send("apply", *changes)).json["error"]
    await console.apply(ADD_TAG)
    assert console.plant.devices["rtu1"].tag_out.note == "crew"


async def test_a_read_only_file_is_offered_as_a_download(console, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # A file's mode would not stop root.
    assert (await console.site()).json["writable"] is False
    assert (await console.send("apply", ADD_WELLS)).status == 423
    download = await console.send("download", ADD_WELLS)
    assert download.headers["Content-Disposition"] == 'attachment; filename="site.yaml"'
    assert ("name: wells" in download.text, "scrypt" in download.text) == (True, False)


@pytest.mark.parametrize(("fault", "status"), [(errno.EBUSY, 200), (errno.ENOSPC, 422)], ids=["bind-mount", "full"])
async def test_a_file_that_cannot_be_replaced(console, monkeypatch, fault, status):
    def replace(path, target, really=Path.replace):
        if target == console.path:
            raise OSError(fault, os.strerror(fault))
        return really(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    assert (await console.send("apply", ADD_WELLS, SHEET)).status == status
    is_saved = status == 200
    assert ("wells" in console.path.read_text(), "wells" in console.plant.lines) == (is_saved, is_saved)
    assert len(list(console.path.parent.iterdir())) == 2 + is_saved


async def test_a_bad_request_is_refused_with_its_cause(console):
    large = SHEET | {"data": "A" * MAX_PROPOSAL_BYTES}
    for change, status, cause in (
        (large, 413, "A sheet may have 2 MB"),
        ({"op": "remove-line"}, 400, "line`: Field required"),
        (ADD_WELLS | {"line": WELLS | {"description": "${HOME}"}}, 422, "cannot write ${NAME}"),
    ):
        answer = await console.send("preview", change)
        assert (answer.status, cause in answer.text) == (status, True), answer.text
