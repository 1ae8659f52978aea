"""Trends, trip logs and the audit of commands, in Chromium."""

import csv

import pytest
from playwright.async_api import expect

from gateway.core.outages import Outage
from gateway.mapping.site import Device, Log
from gateway.model import Quality, Record
from gateway.north.web.command_words import in_words
from gateway.north.web.trend import Point, with_gaps
from tests.rig.web import PHONE, chromium, fits_the_screen


async def downloaded(page, link):
    async with page.expect_download() as saving:
        await page.get_by_role("link", name=link).click()
    return list(csv.DictReader((await (await saving.value).path()).read_text("utf-8-sig").splitlines()))


async def test_a_trend_has_a_gap_where_the_gateway_was_down_and_exports_the_value_that_stood(console, monkeypatch):
    now = console.plant.clock()
    console.feed.publish([("LEVEL", 1.0), ("SET", 7.0)], time=now - 1000)
    console.feed.publish([("LEVEL", 2.0)], time=now - 100)
    await console.plant.journal.commit()
    monkeypatch.setattr(console.plant.outages, "past", lambda: [Outage(now - 170, now - 101)])
    async with chromium() as page:
        await page.goto(f"{console.url}/#/tags?of=rtu1&tag=level")
        await expect(page.locator(".chart .outage")).to_have_count(1)
        assert "L" not in await page.locator(".chart .trace").get_attribute("d")  # Nothing joins the two values.
        assert [row["value"] for row in await downloaded(page, "CSV")] == ["1.0", "2.0"]
        await page.goto(f"{console.url}/#/tags?of=rtu1&tag=setpoint")
        await expect(page.locator(".detail .reading")).to_contain_text("7")
        assert [row["value"] for row in await downloaded(page, "CSV")] == ["7.0"]


@pytest.mark.parametrize(
    ("since", "expected"),
    [(0, [(10, 1), (25, 2), (25, None), (41, 3)]), (30, [(30, None), (41, 3)]), (50, [(50, 3)])],
)
def test_a_gap_after_a_crash_starts_at_the_last_change(since, expected):
    points = [Point(time, value, Quality.GOOD) for time, value in [(10, 1), (25, 2), (41, 3)]]
    assert [point[:2] for point in with_gaps(points, [Outage(20, 40), Outage(200, 300)], since, 100)] == expected


async def test_a_trip_log_is_one_chart_with_its_excursions(console):
    def reading(deviation):
        temperatures = {"set_point": -18.0, "control_temperature": deviation - 18.0, "deviation": deviation}
        return {"kind": "reading", "time_known": True, "alarms": "", **temperatures}

    deviations = [0, 3, 4, 0, -2.5, 1]
    await console.plant.journal.commit(
        Record(str(n), "rtu1", "trip", 3600 * n, reading(deviation)) for n, deviation in enumerate(deviations)
    )
    async with chromium(**PHONE) as page:
        await page.goto(f"{console.url}/#/records?device=rtu1&log=trip")
        await expect(page.get_by_role("img", name="Temperatures: -20.5 to -14")).to_be_visible()
        await expect(page.locator(".charts .bar")).to_have_text("Temperatures (°C)ControlSet-point2 excursions")
        await expect(page.locator(".chart")).to_have_count(1)
        await expect(page.locator(".band")).to_have_count(2)
        await expect(page.get_by_role("columnheader", name="set_point (°C)")).to_be_attached()
        assert await fits_the_screen(page)


async def test_commands_are_in_words_and_are_searched_and_exported_as_they_are_shown(console):
    await console.post("/api/write", device="rtu1", tag="pump", value=True)
    await console.post("/api/action", device="rtu1", action="purge", arguments={"seconds": 3})
    await console.plant.journal.commit()
    async with chromium(timezone_id="Asia/Kathmandu") as page:
        await page.goto(f"{console.url}/#/commands")
        commands = page.locator("td:nth-child(4)")
        await expect(commands).to_have_text(["purge seconds: 3", "Write pump = true"])
        time = await page.locator("td.time").last.text_content()
        await page.get_by_label("Search commands").fill(f"{time} Write pump = true Done")
        await expect(commands).to_have_text(["Write pump = true"])
        assert [row["tag"] for row in await downloaded(page, "Export CSV")] == ["pump"]


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ("{'name': \"it's\", 'one_shot': False}", "name: it's, one_shot: false"),
        ("{}", ""),
        ("[1, None, ...]", "1, nothing, …"),
        ("nan", "nan"),
        ("{'a': 1, ...}", "{'a': 1, ...}"),
    ],
)
def test_a_stored_request_in_words(stored, words):
    assert in_words(stored, {}, "rtu1", None) == words


async def test_the_records_page_finds_a_log_behind_a_page_of_devices_that_have_none(console):
    for number in range(150):
        console.plant.attach("wells", Device(f"plain{number}", "bsap"))
    console.plant.attach("wells", Device("meter", "bsap", logs=(Log("hourly", "archive:1"),)))
    async with chromium() as page:
        await page.goto(f"{console.url}/#/records")
        await expect(page.get_by_role("link", name="meter / hourly")).to_be_visible()
