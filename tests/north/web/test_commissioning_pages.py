"""Commissioning in Chromium, against a whole gateway and simulated devices."""

from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import yaml
from playwright.async_api import expect

from gateway.mapping.editing.storage import SiteStorage
from gateway.service.simulation import build_simulator
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from tests.rig.machine import free_port, until
from tests.rig.scan import control, described
from tests.rig.web import PHONE, chromium, fits_the_screen, password_hash, pressable, sign_in
from tests.service.test_gateway import running

pytestmark = pytest.mark.slow

SITE = """\
# Pad 7. Ask Eve before you change it.
site: pad7
users:
  - {{name: eve, password_hash: "{hash}", role: engineer}}
  - {{name: olga, password_hash: "{hash}", role: operator}}
web: {{listen: {web}, commissioning: true}}
"""
WELLS = """\
lines:
  - name: wells
    port: {port}
    protocol: bsap
    timezone: UTC
    timeout: 20s
    devices:
      - name: rtu1
        address: 1
        tags:
          - {{name: level, source: "@GV.LEVEL."}}
"""
MARKUP = "<img src=x> ${HOME}"


def well(address, more=0):
    signals = [
        Signal("@GV.LEVEL.", 42.5, units="%", descriptor="Tank level"),
        Signal("@GV.SETPOINT.", 55.0, units="%", descriptor=MARKUP),
        Signal("@GV.PUMP.", True, descriptor="Transfer pump"),
        Signal("@GV.PRODUCT.", "diesel"),
        *(Signal(f"RUN{number // 100}.FLOW{number % 100}.", float(number), units="Mscf") for number in range(more)),
    ]
    return Node(address, signals, immediate=True)


@asynccontextmanager
async def commissioning(folder, simulator, lines="", **browser):
    """Eve is signed in, on the first page."""
    async with SimulatedLine(simulator) as cable:
        port, web, path = await cable.serve_pty(), free_port(), folder / "site.yaml"
        path.write_text(SITE.format(hash=password_hash(), web=web) + lines.format(port=port))
        async with running(path) as gateway, chromium(**browser) as page:
            await until(lambda: gateway.plant.northbounds["web"].up)
            url = f"http://127.0.0.1:{web}/#"
            await page.goto(f"{url}/commission")
            await pressable(page, "Sign in as an engineer").click()
            await sign_in(page, "eve")
            await expect(page.get_by_role("link", name="Add a line")).to_be_visible()
            yield SimpleNamespace(page=page, port=port, path=path, plant=gateway.plant, url=url)


async def follow(page, name):
    assert await fits_the_screen(page)
    await page.get_by_role("link", name=name).press("Enter")


async def scan_port(site, protocol, **options):
    page = site.page
    await follow(page, "Add a line")
    await expect(page.get_by_label("Port", exact=True)).to_be_focused()
    await page.keyboard.type(site.port)
    await page.get_by_label("Protocol").select_option(protocol)
    await page.get_by_text("More options").press("Enter")
    for label, text in {"Baud": "9600", "Listen": "250ms", "Timeout": "20s", **options}.items():
        await page.get_by_label(label, exact=True).fill(text)
    await page.keyboard.press("Enter")


async def apply(page):
    await pressable(page, "Apply").press("Enter")
    await expect(page.get_by_role("region", name="Applied")).to_be_focused()
    assert await fits_the_screen(page)


def row(page, text):
    return page.get_by_role("row").filter(has_text=text)


def tick(page, source):
    return row(page, source).locator(".tick")


def first_line(site):
    return yaml.safe_load(site.path.read_text())["lines"][0]


async def reads(site, device, tag, value):
    await until(lambda: site.plant.devices[device].tags[tag].sample.value == value)


async def test_empty_site_is_commissioned_by_keyboard_on_a_phone(tmp_path):
    node = well(3)
    async with commissioning(tmp_path, Network([node]), **PHONE) as site:
        page = site.page
        await scan_port(site, "bsap", Address="3")
        await page.get_by_label("Name of the line").fill("wells")
        await page.get_by_label("Name of BSAP node 3").fill("tank")
        await follow(page, "Choose points of BSAP node 3")
        await expect(row(page, "@GV.LEVEL.")).to_contain_text("42.5 %")
        next(iter(node.signals)).value = 43.0
        await expect(row(page, "@GV.LEVEL.")).to_contain_text("43 %")
        await expect(row(page, "@GV.SETPOINT.")).to_contain_text("<img src=x>")

        for key in ("/", "ArrowDown", "Space", "ArrowDown", "Space"):
            await page.keyboard.press(key)
        await page.get_by_label("Name of @GV.LEVEL.").fill("tank_level")
        await page.get_by_label("@GV.SETPOINT. is writable").press("Space")
        await pressable(page, "Add by source").press("Enter")
        await page.keyboard.type("@GV.PRODUCT.")
        await page.keyboard.press("Tab")
        await page.keyboard.type("product\n")
        await expect(page.get_by_text("3 ticked")).to_be_visible()
        await follow(page, "Review the change")
        await expect(page.locator(".diff ins")).to_contain_text("name: tank_level")
        assert "lines" not in site.path.read_text()
        await apply(page)

        assert site.path.read_text().startswith("# Pad 7. Ask Eve")
        level = {
            "name": "tank_level",
            "source": "@GV.LEVEL.",
            "type": "float",
            "unit": "%",
            "description": "Tank level",
        }
        tags = first_line(site)["devices"][0]["tags"]
        assert tags[0] == level
        assert [tag.get("writable") for tag in tags] == [None, True, None]
        await reads(site, "tank", "product", "diesel")
        await follow(page, "Open tank")
        await expect(row(page, "tank_level")).to_contain_text("43")


async def test_device_is_added_to_a_running_line_from_a_sheet_and_the_last_version_is_restored(tmp_path):
    async with commissioning(tmp_path, Network([well(1), well(5)]), WELLS) as site:
        page, before = site.page, site.path.read_text()
        await follow(page, "Add devices to wells")
        await page.get_by_label("Address").fill("5-3")
        await page.keyboard.press("Enter")
        await expect(page.locator("form .problem")).to_contain_text("rising range")
        await page.get_by_label("Address").fill("1,5")
        await page.keyboard.press("Enter")
        await expect(page.get_by_role("region", name="Scan")).to_contain_text("1 new device found")
        await follow(page, "Choose points of BSAP node 5")
        sheet = {"name": "points.csv", "mimeType": "text/csv", "buffer": b"name,source\npump,@GV.PUMP.\n"}
        await page.get_by_label("Tags from a sheet").set_input_files(sheet)
        await expect(pressable(page, "Remove the sheet")).to_be_focused()
        await follow(page, "Review the change")
        await apply(page)
        await reads(site, "node5", "pump", True)

        await follow(page, "Back to Commission")
        await follow(page, "Restore the last version")
        await expect(page.locator(".diff del")).to_contain_text("node5")
        await apply(page)
        assert site.path.read_text() == before
        assert "node5" not in site.plant.devices


async def test_bad_change_and_concurrent_edit_are_explained_and_the_ticks_are_kept(tmp_path):
    async with commissioning(tmp_path, Network([well(1)]), WELLS) as site:
        page = site.page
        await follow(page, "Tags of rtu1")
        await expect(row(page, "@GV.LEVEL.")).to_contain_text("Has the tag level")
        await tick(page, "@GV.PUMP.").check()
        await page.get_by_label("Name of @GV.PUMP.").fill("level")
        await follow(page, "Review the change")
        await expect(page.locator(".problem")).to_contain_text("'level'")
        await expect(pressable(page, "Apply")).to_have_count(0)

        await page.reload()
        await page.get_by_role("link", name="Back", exact=True).click()
        await expect(tick(page, "@GV.PUMP.")).to_be_checked()
        await page.get_by_label("Name of @GV.PUMP.").clear()  # The name that was offered comes back.
        await follow(page, "Review the change")
        await expect(page.locator(".diff")).to_be_visible()
        site.path.write_text(site.path.read_text() + "# Added by hand.\n")
        await pressable(page, "Apply").click()
        await expect(page.locator(".problem")).to_contain_text("has changed")
        await expect(pressable(page, "Compare again")).to_be_focused()
        await page.keyboard.press("Enter")
        await apply(page)
        assert "# Added by hand." in site.path.read_text()
        await reads(site, "rtu1", "pump", True)


async def test_ten_thousand_points_are_searched_paged_and_ticked(tmp_path):
    async with commissioning(tmp_path, Network([well(1, more=10_000)]), WELLS) as site:
        page = site.page
        await follow(page, "Tags of rtu1")
        await expect(page.locator(".pager")).to_contain_text("100 of 10,003", timeout=180_000)
        await page.get_by_label("Search points").fill("run9")
        await expect(page.locator(".pager")).to_contain_text("of 1,100")
        await pressable(page, "Next").click()
        await expect(row(page, "RUN90.FLOW7.")).to_contain_text("9007 Mscf")
        await pressable(page, "Tick the 1,100 that match").first.click()
        await expect(page.get_by_text("1,100 ticked")).to_be_visible()
        await page.get_by_label("Search points").fill("run9.")
        await pressable(page, "Untick the 100 that match").click()
        await expect(page.get_by_text("1,000 ticked")).to_be_visible()
        await follow(page, "Review the change")
        await apply(page)
        assert len(site.plant.devices["rtu1"].tags) == 1001


async def test_scan_shows_its_progress_is_stopped_and_a_read_only_file_is_downloaded(tmp_path, monkeypatch):
    monkeypatch.setattr(SiteStorage, "is_writable", lambda self, with_sheets=False: False)
    feeder = build_simulator(described(tmp_path, "cooper2179", control(7)).lines[0])
    async with commissioning(tmp_path, feeder) as site:
        page, before = site.page, site.path.read_text()
        await scan_port(site, "cooper2179", Address="7-20")
        await expect(page.get_by_role("region", name="Scan")).to_contain_text("Trying cooper2179 address 8")
        await expect(page.get_by_role("progressbar")).to_be_visible()
        await pressable(page, "Stop").click()
        await expect(page.get_by_role("region", name="Scan")).to_contain_text("Stopped")
        await follow(page, "Choose points of Cooper 2179 control 7")
        await page.get_by_label("Profile", exact=True).select_option("cooper-form-6")
        await tick(page, "analog:82").check()
        await page.get_by_label("Scale of analog:82").fill("0.1")
        await expect(page.get_by_label("analog:82 is writable")).to_have_count(0)
        await follow(page, "Review the change")
        async with page.expect_download() as saving:
            await pressable(page, "Download").click()
        await expect(pressable(page, "Apply")).to_have_count(0)
        text = (await (await saving.value).path()).read_text()
        tags = [{"name": "analog_82", "source": "analog:82", "scale": 0.1}]
        assert yaml.safe_load(text)["lines"][0]["devices"] == [
            {"name": "rtu7", "address": 7, "profile": "cooper-form-6", "tags": tags}
        ]
        assert password_hash() not in text
        assert site.path.read_text() == before


async def test_yard_that_cannot_be_browsed_is_offered_its_profiles_and_can_be_removed(tmp_path):
    yard = build_simulator(described(tmp_path, "iso10368").lines[0])
    async with commissioning(tmp_path, yard) as site:
        page = site.page
        await scan_port(site, "iso10368")
        await expect(page.get_by_role("region", name="Found")).to_contain_text("ISO 10368 MDCU")
        await page.get_by_label("Profile", exact=True).select_option("iso10368-simulator")
        await follow(page, "Review the change")
        await apply(page)
        assert first_line(site)["profile"] == "iso10368-simulator"

        await follow(page, "Back to Commission")
        await follow(page, "Profile of line1")
        await page.get_by_label("Profile", exact=True).select_option("iso10368")
        await follow(page, "Review the change")
        await apply(page)
        assert first_line(site)["profile"] == "iso10368"

        await follow(page, "Back to Commission")
        await follow(page, "Remove line line1")
        await apply(page)
        assert not site.plant.lines


async def test_port_outside_the_site_is_refused_and_so_is_an_operator(tmp_path):
    (tmp_path / "site").mkdir()
    (outside := tmp_path / "other.trace").write_text("")
    async with commissioning(tmp_path / "site", Network([])) as site:
        page = site.page
        await follow(page, "Add a line")
        for port, cause in ((outside, "is not a serial device"), (f"replay://{outside}", "outside the site's folder")):
            await page.get_by_label("Port", exact=True).fill(str(port))
            await page.keyboard.press("Enter")
            await expect(page.locator("form .problem")).to_contain_text(cause)

        await pressable(page, "Sign out").click()
        await pressable(page, "Sign in as an engineer").click()
        await sign_in(page, "olga")
        await expect(page.get_by_text("olga has the role operator")).to_be_visible()
        await expect(page.get_by_role("link", name="Commission")).to_have_count(0)
        api = site.url.removesuffix("#") + "api"
        answers = [await page.request.get(f"{api}/{path}") for path in ("scan/choices", "scan", "browse")]
        for path in ("scan", "scan/stop", "browse", "browse/stop"):
            answers.append(await page.request.post(f"{api}/{path}", data={"port": site.port}))
        assert {answer.status for answer in answers} == {403}
