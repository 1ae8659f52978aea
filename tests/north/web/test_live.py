import pytest

from gateway.core.health import NorthHealth
from gateway.mapping.site import Device
from gateway.model import Tag
from gateway.north.web import overview
from tests.rig.machine import until


def names(answer):
    return [f"{tag['device']}/{tag['tag']}" for tag in answer["tags"]]


async def test_a_tag_has_its_value_its_alarm_and_its_places(console):
    console.plant.northbounds["mqtt"] = NorthHealth("mqtt", locate=lambda device, tag: f"site/{device}/{tag}")
    console.feed.publish([("LEVEL", 95.5)], time=1_000_000_000)
    tag = await console.get("/api/tag", device="rtu1", tag="level")
    assert (tag["value"], tag["unit"], tag["quality"], tag["alarm"]) == (95.5, "%", "good", "high")
    assert tag["time"] == "2001-09-09T01:46:40.000Z"
    assert 0 <= tag["age"] < 300
    assert tag["places"] == {"mqtt": "site/rtu1/level"}
    unread = await console.get("/api/tag", device="rtu1", tag="pump")
    assert (unread["value"], unread["quality"], unread["time"], unread["age"]) == (None, "bad", None, None)


async def test_a_search_takes_words_in_any_order_and_follows_the_site(console):
    assert names(await console.get("/api/tags", search="THREE rtu1")) == ["rtu1/level"]
    assert names(await console.get("/api/tags", search="lev")) == ["rtu1/level"]
    console.plant.attach("wells", Device("rtu2", "bsap", tags=(Tag("level", "L"),)))
    assert names(await console.get("/api/tags", search="lev")) == ["rtu1/level", "rtu2/level"]
    console.plant.retire("rtu1")
    assert names(await console.get("/api/tags", search="lev")) == ["rtu2/level"]


async def test_the_quality_filter_follows_the_values(console):
    assert (await console.get("/api/tags", quality="bad,uncertain"))["total"] == 3
    console.feed.publish([("LEVEL", 1.0), ("PUMP", True)])
    assert names(await console.get("/api/tags", quality="bad,uncertain")) == ["rtu1/setpoint"]


async def test_pages_cover_every_tag_once_across_devices(console):
    for number in range(7):
        console.plant.attach("wells", Device(f"d{number}", "bsap", tags=tuple(Tag(f"t{n}", "S") for n in range(173))))
    pages = [await console.get("/api/tags", offset=offset, limit=250) for offset in range(0, 1500, 250)]
    every = [f"{device.name}/{tag}" for device in console.plant.devices.values() for tag in device.tags]
    assert [name for page in pages for name in names(page)] == every
    assert {page["total"] for page in pages} == {len(every)}


async def test_values_that_json_libraries_dislike_are_served(console):
    console.feed.publish([("LEVEL", "half \udc80 a pair")])
    assert (await console.get("/api/tags"))["tags"][0]["value"] == "half \udc80 a pair"


async def test_devices_in_trouble_come_first(console):
    console.feed.publish([("LEVEL", 1.0), ("PUMP", True), ("SET", 2.0)])
    console.plant.attach("wells", Device("unread", "bsap", tags=(Tag("a", "A"),)))
    console.plant.attach("wells", Device("dead", "bsap"))
    console.plant.devices["dead"].online = False
    assert [device["name"] for device in (await console.get("/api/devices"))["devices"]] == ["dead", "unread", "rtu1"]
    status = await console.get("/api/status")
    assert (status["devices"]["offline"], status["tags"]) == (1, {"good": 3, "uncertain": 0, "bad": 1})


async def test_line_use_and_errors_are_of_the_recent_past(console, monkeypatch):
    monkeypatch.setattr(overview, "SAMPLE_INTERVAL", 0.01)
    console.line.errors["bad_crc"] += 2
    console.line.bytes_sent += 10**6

    async def line_has(**wanted):
        return wanted.items() <= (await console.get("/api/lines"))["lines"][0].items()

    await until(lambda: line_has(use=1, recent_errors=2))
    await until(lambda: line_has(use=0, recent_errors=0, errors={"bad_crc": 2}))


async def test_alarms_are_listed_most_pressing_first(console):
    alarms = console.plant.alarms
    for name, severity in (("seen", 900), ("mild", 300), ("gone", 900), ("grave", 700)):
        alarms.set("rtu1", name, active=True, severity=severity, value=None, time=0, message="")
    alarms.set("rtu1", "gone", active=False, severity=900, value=None, time=1, message="")
    alarms.acknowledge(alarms.get("rtu1", "seen"), 2)
    listed = await console.get("/api/alarms")
    assert [alarm["name"] for alarm in listed["alarms"]] == ["grave", "mild", "gone", "seen"]
    assert await console.get("/api/alarms", offset=1, limit=2) == {"total": 4, "alarms": listed["alarms"][1:3]}


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("tags?limit=501", 400, "from 0 to 500"),
        ("tags?offset=-1", 400, "whole number"),
        ("tags?offset=²", 400, "whole number"),
        ("tags?quality=fine", 400, "good, uncertain, bad"),
        ("tag?device=rtu1", 400, "`tag` is needed"),
        ("tag?device=rtu1&tag=nope", 404, "no tag 'nope'"),
        ("trend?device=rtu1&tag=level&since=yesterday", 400, "not a time"),
        ("trend?device=rtu1&tag=level&since=9999-01-01T00:00:00Z", 400, "before `until`"),
        ("history/alarms?until=2030-01-01T00:00:00", 400, "no time zone"),
        ("history/secrets", 404, "there is no GET"),
        ("monitor?line=nope", 404, "no line 'nope'"),
        ("write", 405, "there is no GET"),
    ],
)
async def test_a_bad_request_is_told_its_cause(console, path, status, words):
    answer = await console.ask("GET", f"/api/{path}")
    assert answer.status == status
    assert words in answer.json["error"]


async def test_status_and_metrics_say_how_far_history_reaches(console, monkeypatch):
    for name, value in {"samples_since": 1e9, "events_since": None}.items():
        monkeypatch.setattr(console.plant.journal, name, value)
    journal = (await console.get("/api/status"))["journal"]
    assert (journal["samples_since"][:19], journal["events_since"]) == ("2001-09-09T01:46:40", None)
    metrics = (await console.ask("GET", "/metrics")).text
    assert "\noldwire_journal_oldest_sample_timestamp_seconds 1000000000.0\n" in metrics
