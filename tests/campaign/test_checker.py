"""Each rule is shown to fail: on the evidence of a sound run, with one thing changed."""

import pytest

from tests.campaign.checker import NOTICE_DEATH, RULES, SHORTEST_STRETCH, check
from tests.campaign.evidence import (
    BROKERED,
    COMMANDERS,
    DAMAGE,
    FILES,
    MODBUS,
    MQTT,
    SPARKPLUG,
    VIEWS,
    WEB,
    Act,
    Command,
    Delivery,
    Evidence,
    Log,
    Sighting,
    Span,
    Usage,
)

CALM, DEATH = 100, 200


def seen(via, value, time, *, good=True):
    return Sighting(via, "rtu", "count", value, good, time, time)


def record(via, number, **changes):
    return Delivery(via, "rtu", "audit", {"id": f"r{number}", "sequence": number, "new": number / 2} | changes)


@pytest.fixture
def run():
    """One device, whose count is the second on the clock. It dies at the end."""
    run = Evidence(calm=CALM, exits=[0], log=["site test is running"])
    run.faults["SIGKILL"] = 1
    run.values["rtu", "count"] = [(second, second) for second in range(1000)]
    run.outages["rtu"].append(Span(DEATH, 300))
    run.logs["rtu", "audit"] = Log(("sequence",), [{"sequence": number, "new": number / 2} for number in (1, 2, 3)])
    run.deliveries += [record(via, number) for via in BROKERED for number in (1, 2, 3)]
    run.stored[FILES] = [record(FILES, number) for number in (2, 1, 3)]
    for via in VIEWS:
        run.views += seen(via, 150, 151), seen(via, DEATH - 1, DEATH + 5, good=False)
    for number, via in enumerate(COMMANDERS):
        run.commands.append(Command(via, "rtu", number, 110, ["done"]))
        run.acts.append(Act("rtu", number, 111))
    for process in ("the gateway", "its OPC UA process"):
        run.usage[process] = [Usage(second, 1, 60.0, 20, 5) for second in range(int(SHORTEST_STRETCH) + 1)]
    return run


def changed(usage, name, how):
    usage[:] = [each._replace(**{name: how(each.time)}) for each in usage]


BREACHES = {
    "nothing_lost": [
        *(lambda run, via=via: run.deliveries.remove(record(via, 2)) for via in BROKERED),
        lambda run: run.stored[FILES].pop(),
    ],
    "nothing_invented": [
        lambda run: run.deliveries.append(record(MQTT, 4)),
        lambda run: run.deliveries.append(record(SPARKPLUG, 2, new=7.0)),
    ],
    "one_id_each": [
        lambda run: run.deliveries.append(record(MQTT, 2, id="another")),
        lambda run: run.deliveries.__setitem__(1, record(MQTT, 2, id="r1")),
    ],
    "stored_once": [lambda run: run.stored[FILES].append(record(FILES, 2))],
    "in_order": [lambda run: run.deliveries.insert(0, record(MQTT, 3))],
    "true_values": [
        lambda run: run.views.append(seen(MODBUS, -150, 151)),
        lambda run: run.views.append(seen(WEB, None, 151)),
        lambda run: run.samples.append(seen(MQTT, 0.5, 151, good=False)),
        lambda run: run.samples.append(seen(MQTT, 160, 151)),
    ],
    "dead_is_not_good": [
        lambda run, via=via: run.views.append(seen(via, DEATH - 1, DEATH + NOTICE_DEATH + 1)) for via in VIEWS
    ],
    "frozen_is_not_good": [lambda run: run.views.append(seen(WEB, 10, 90))],
    "recovers": [lambda run: run.views.remove(seen(MODBUS, 150, 151))],
    "at_most_once": [
        lambda run: run.acts.append(Act("rtu", 0, 180)),
        lambda run: run.acts.append(Act("rtu", "never asked for", 111)),
        lambda run: run.acts.append(Act("rtu", 0, 109)),
    ],
    "true_outcomes": [
        lambda run: run.acts.pop(),
        lambda run: (run.commands.append(Command(WEB, "rtu", 9, 50, ["failed"])), run.acts.append(Act("rtu", 9, 51))),
        lambda run: (run.commands.append(Command(MQTT, "rtu", 9, 50)), run.acts.append(Act("rtu", 9, 51))),
    ],
    "tag_outs_hold": [lambda run: run.tag_outs["rtu"].append(Span(109, 112))],
    "damage_is_told": [
        lambda run: run.faults.update([DAMAGE]),
        lambda run: run.deliveries.append(Delivery(MQTT, "_gateway", "journal.damaged", {})),
    ],
    "no_crash": [
        lambda run: run.exits.append(1),
        lambda run: run.log.append("    Traceback (most recent call last):"),
    ],
    "flat": [
        lambda run: changed(run.usage["the gateway"], "megabytes", lambda second: 60 + second / 100),
        lambda run: changed(run.usage["its OPC UA process"], "descriptors", lambda second: 20 + second // 100),
        lambda run: changed(run.usage["the gateway"], "threads", lambda second: 5 + second // 100),
        lambda run: changed(run.usage["its OPC UA process"], "pid", lambda second: 1 + second // 200),
    ],
    "all_was_tried": [
        lambda run: run.faults.update({"full disk": 0}),
        lambda run: run.logs.update({("rtu", "archive"): Log(("sequence",))}),
        lambda run: run.views.pop(),
        lambda run: run.commands[0].outcomes.__setitem__(0, "unknown"),
    ],
}


def test_a_sound_run_passes(run):
    assert check(run) == {}


@pytest.mark.parametrize(
    ("rule", "breach"),
    [pytest.param(rule.__name__, breach, id=rule.__name__) for rule in RULES for breach in BREACHES[rule.__name__]],
)
def test_a_breach_fails_its_rule_and_no_other(run, rule, breach):
    breach(run)
    assert list(check(run)) == [rule]


def test_a_redelivery_under_the_same_id_is_no_breach(run):
    run.deliveries.append(record(MQTT, 1))
    assert check(run) == {}


def test_descriptors_that_come_and_go_are_no_leak(run):
    changed(run.usage["the gateway"], "descriptors", lambda second: 26 if 230 < second < 290 else 20)
    assert check(run) == {}


def test_a_subscriber_may_be_shown_the_past_only_until_its_backlog_is_through(run):
    run.breaks[MQTT].append(Span(20, 80))
    run.samples += seen(MQTT, 21, 81), seen(MQTT, 84, 85)
    run.views.append(seen(MQTT, 21, 82))
    assert check(run) == {}
    run.views.append(seen(MQTT, 21, 95))
    assert list(check(run)) == ["frozen_is_not_good"]
