"""The pages, in Chromium."""

import csv
import re
from unittest.mock import AsyncMock

from playwright.async_api import expect

from gateway.core.health import NorthHealth, Traffic
from gateway.core.plant import ReloadError
from gateway.model import Record, Tag, TagType
from gateway.protocols.explanation import Explanation
from tests.rig.machine import until
from tests.rig.plant import break_disk
from tests.rig.web import PHONE, chromium, pressable, running_console, sign_in

HOSTILE = "<img src=x onerror=\"document.title='pwned'\">"


async def test_markup_in_any_name_or_value_stays_text_on_every_page(tmp_path):
    tags = [Tag(HOSTILE, HOSTILE, TagType.STRING, unit=HOSTILE, description=HOSTILE, writable=True)]
    async with running_console(tmp_path, tags, device=HOSTILE) as console, chromium() as page:
        console.feed.publish([(HOSTILE, HOSTILE)])
        console.line.interpreter = lambda: lambda traffic: [Explanation(traffic.data, False, HOSTILE)]
        console.plant.alarms.set(HOSTILE, HOSTILE, active=True, severity=500, value=HOSTILE, time=0, message=HOSTILE)
        await console.post("/api/write", device=HOSTILE, tag=HOSTILE, value=HOSTILE)
        await console.plant.journal.commit(Record(str(n), HOSTILE, HOSTILE, n, {HOSTILE: n}) for n in range(3))
        requested = []
        page.on("request", lambda request: requested.append(request.url))

        async def shows_as_text(selector):
            await expect(page.locator(selector).filter(has_text=HOSTILE).first).to_be_visible()
            assert await page.locator("main img, dialog img").count() == 0

        await page.goto(console.url)
        for name in ("Overview", "Devices", "Alarms", "Commands", "Records"):
            await page.get_by_role("navigation").get_by_text(name).click()
            await expect(page.locator("h1")).to_have_text(name)
            await shows_as_text("td")
        await page.locator("td a").click()
        await shows_as_text(".charts h2")
        await page.goto(f"{console.url}/#/monitor")
        await until(lambda: console.line.taps)
        console.line.taps[0](Traffic(0, "<", b"\x01"))
        await shows_as_text(".frames td")
        await page.goto(f"{console.url}/#/tags")
        await page.locator(".tags td a").click()
        await shows_as_text(".detail .reading")
        await pressable(page, "Write").click()
        await sign_in(page)
        await shows_as_text("dialog h2")
        assert "pwned" not in await page.title()
        assert all(re.match(rf"{console.url}/(api/|static/|$)", url) for url in requested)


async def test_a_write_goes_on_after_a_sign_in_although_each_status_is_overtaken_by_the_next_request(console):
    held = []

    async def answer_one_behind(route):
        held.append((route, await route.fetch()))
        if len(held) > 1:
            earlier, response = held.pop(0)
            await earlier.fulfill(response=response)

    async with chromium() as page:
        await page.goto(f"{console.url}/#/tags")
        await page.get_by_role("link", name="setpoint").click()
        await pressable(page, "Write").click()
        await page.route("**/api/status", answer_one_behind)
        await sign_in(page)
        await expect(page.locator("dialog h2")).to_contain_text("setpoint")
        await page.unroute_all(behavior="ignoreErrors")


async def test_a_write_by_keyboard_needs_a_sign_in_and_a_confirmation(console):
    console.feed.publish([("SET", 40.0)])
    async with chromium() as page:
        await page.goto(f"{console.url}/#/tags")
        await expect(page.locator("tbody tr")).to_have_count(3)
        await page.keyboard.type("/setp")
        await expect(page.locator("tbody tr")).to_have_count(1)
        await page.keyboard.press("ArrowDown")
        await page.keyboard.press("Enter")
        await pressable(page, "Write").press("Enter")
        await sign_in(page, password="wrong")
        await expect(page.get_by_text("The name or the password is wrong.")).to_be_visible()
        await sign_in(page)

        await page.get_by_label("New value").press("Enter")
        await expect(page.get_by_text("Enter a number")).to_be_visible()
        await page.keyboard.type("55\n")
        await expect(page.locator("dialog")).to_contain_text("40 % (good)")
        await page.keyboard.press("Enter")  # once too often
        await expect(page.locator("dialog")).to_have_count(0)
        assert console.rtu.told == []

        await pressable(page, "Write").press("Enter")
        await page.get_by_label("New value").fill("55")
        for key in ("Enter", "Tab", "Enter"):
            await page.keyboard.press(key)
        await expect(page.locator("dialog")).to_contain_text("Done")
        assert console.rtu.told == [("setpoint", 55)]


async def test_an_operator_acknowledges_acts_and_hears_the_truth(tmp_path):
    async with running_console(tmp_path, remote=True) as console, chromium() as page:
        console.feed.publish([("LEVEL", 95.0)])
        await page.goto(f"{console.url}/#/alarms")
        await sign_in(page)
        await pressable(page, "Acknowledge level.high").click()
        await pressable(page, "Confirm").click()
        await pressable(page, "OK").click()
        await expect(page.get_by_text("Active, acknowledged").first).to_be_visible()

        break_disk(console.plant)
        console.feed.publish([("LEVEL", 96.0)])
        await expect(page.get_by_role("alert")).to_contain_text("The journal cannot be written")
        await page.goto(f"{console.url}/#/devices?device=rtu1")
        await pressable(page, "purge").click()
        await page.get_by_label("seconds").fill("3")
        await pressable(page, "Review").click()
        await pressable(page, "Confirm").click()
        await expect(page.locator("dialog")).to_contain_text("purgedtrue")
        await pressable(page, "OK").click()
        break_disk(console.plant, broken=False)

        console.rtu.answers.clear()
        await pressable(page, "Write pump").click()
        await pressable(page, "True").click()
        await pressable(page, "Confirm").click()
        await until(lambda: len(console.rtu.told) == 2)
        await console.stop()
        await expect(page.locator("dialog")).to_contain_text("It may have acted")
        assert console.rtu.told == [("purge", {"seconds": 3}), ("pump", True)]


async def test_values_stop_looking_live_when_the_gateway_is_lost(console):
    console.feed.publish([("LEVEL", 2**60 + 1)])
    async with chromium() as page:
        await page.goto(f"{console.url}/#/tags")
        value = page.locator("td.reading").first
        await expect(value).to_have_text("1152921504606846977")
        await console.stop()
        await expect(page.get_by_role("alert")).to_contain_text("No contact with the gateway since")
        await expect(value).to_have_css("text-decoration-line", "line-through")
        console.feed.publish([("LEVEL", 12.5)])
        await console.start()
        await expect(value).to_have_text("12.5")
        await expect(value).to_have_css("text-decoration-line", "none")
        await expect(page.get_by_role("alert")).to_be_empty()


async def test_a_large_site_is_paged_searched_and_copied_from_on_a_phone(tmp_path):
    tags = [Tag(f"point{n}", f"P{n}") for n in range(10_000)]
    phone = {"viewport": {"width": 360, "height": 720}, "permissions": ["clipboard-read", "clipboard-write"]}
    async with running_console(tmp_path, tags) as console, chromium(**phone) as page:
        console.plant.northbounds["mqtt"] = NorthHealth("mqtt", locate=lambda device, tag: f"site/{device}/tags/{tag}")
        console.feed.publish([("P9876", 1.5)])
        await page.goto(f"{console.url}/#/tags")
        await page.get_by_role("link", name="point0").focus()
        for key, reached in [("ArrowDown", "point1"), ("End", "Next"), ("ArrowUp", "point99"), ("ArrowDown", "Next")]:
            await page.keyboard.press(key)
            await expect(page.locator(":focus")).to_have_text(reached)
        await page.keyboard.press("Enter")
        await expect(page.locator(".pager")).to_contain_text("101\N{EN DASH}200 of 10,000")
        await expect(page.locator("tbody tr")).to_have_count(100)
        await page.get_by_label("Search tags").fill("9876")
        await page.get_by_role("link", name="point9876").click()
        await expect(page.get_by_role("img", name="point9876: 1.5 to 1.5")).to_be_visible()
        await pressable(page, "Copy Topic").click()
        assert await page.evaluate("navigator.clipboard.readText()") == "site/rtu1/tags/point9876"
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
        await expect(page.get_by_role("link", name="Monitor")).to_be_in_viewport(ratio=1)


async def test_a_log_charts_its_quantities_and_is_exported(console):
    fields = [{"sequence": n, "event_type": n, "flow": 10.0 * n} for n in range(3)]
    records = [Record(str(n), "rtu1", "hourly", 3600 * n, values) for n, values in enumerate(fields)]
    records += [Record(f"t{n}", "rtu1", "trips", 60, {"current": n}) for n in range(2)]
    await console.plant.journal.commit(records)
    async with chromium() as page:
        await page.goto(f"{console.url}/#/records?device=rtu1")
        await expect(page.get_by_role("img", name="flow: 0 to 20")).to_be_visible()
        await expect(page.locator(".charts h2")).to_have_text(["flow"])
        async with page.expect_download() as saving:
            await page.get_by_role("link", name="Export CSV").click()
        saved = (await (await saving.value).path()).read_text("utf-8-sig")
    assert [row["flow"] for row in csv.DictReader(saved.splitlines())] == ["0.0", "10.0", "20.0", "", ""]


async def test_a_reload_is_confirmed_and_a_bad_file_is_told_as_text(console):
    console.plant.reload = AsyncMock(side_effect=[ReloadError(f"site.yaml:3: {HOSTILE}"), ["wells was restarted"]])
    async with chromium() as page:
        await page.goto(console.url)
        await pressable(page, "Reload site file").click()
        await sign_in(page)
        await expect(pressable(page, "Confirm reload")).to_be_visible()
        console.plant.reload.assert_not_called()
        await pressable(page, "Confirm reload").click()
        await expect(page.locator("dialog")).to_contain_text(f"The old site file still runs.site.yaml:3: {HOSTILE}")
        for name in ("OK", "Reload site file", "Confirm reload"):
            await pressable(page, name).click()
        await expect(page.locator("dialog")).to_contain_text("wells was restarted.")


async def test_an_outcome_and_a_failed_sign_out_are_told_on_the_page(console):
    console.rtu.answers.clear()
    async with chromium() as page:
        await page.goto(f"{console.url}/#/tags?of=rtu1&tag=pump")
        await pressable(page, "Write").click()
        await sign_in(page)
        await pressable(page, "True").click()
        await pressable(page, "Confirm").click()
        await until(lambda: console.rtu.told)
        await page.keyboard.press("Escape")
        await expect(page.locator("dialog")).to_have_count(0)
        console.rtu.answers.set()
        await expect(page.locator(".notice")).to_contain_text("Write pump on rtu1Done")
        await pressable(page, "Dismiss").press("Enter")

        await page.route("**/api/sign-out", lambda route: route.abort())
        await pressable(page, "Sign out").click()
        await expect(page.locator(".notice")).to_contain_text("You are still signed in")


async def test_on_a_phone_the_overview_fits_a_search_finds_what_is_shown_and_back_closes_a_tag(console):
    console.feed.publish([("LEVEL", 1.0)])
    async with chromium(**PHONE) as page:
        await page.goto(console.url)
        await expect(page.get_by_role("link", name="rtu1")).to_be_visible()
        assert await page.evaluate(
            "[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)"
        )
        await page.get_by_role("navigation").get_by_text("Tags").click()
        await page.get_by_label("Search tags").fill("% not read yet")
        await expect(page.locator("td.name a")).to_have_text(["setpoint"])
        await expect(page.locator("td.quality .state.idle")).to_have_text("Not read yet")
        for leave in (page.go_back, lambda: page.keyboard.press("Escape")):
            await page.get_by_role("link", name="setpoint").click()
            await expect(page.locator(".detail")).to_be_visible()
            await leave()
            await expect(page.get_by_role("link", name="setpoint")).to_be_focused()
            await expect(page.locator(".detail")).to_have_count(0)
        await page.go_back()
        await expect(page.locator("h1")).to_have_text("Overview")


async def test_a_page_whose_script_does_not_arrive_says_so_and_can_be_tried_again(console):
    async with chromium() as page:
        await page.route("**/pages/monitor.js", lambda route: route.abort())
        await page.goto(f"{console.url}/#/monitor")
        await expect(page.get_by_text("This page could not be loaded")).to_be_visible()
        await page.unroute_all()
        await pressable(page, "Try again").click()
        await expect(page.locator("h1")).to_have_text("Line monitor")
