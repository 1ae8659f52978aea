"""Holds what the clients got against what the devices did. It imports nothing of the gateway.

Each rule yields one sentence for each violation.
"""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from itertools import chain, pairwise
from statistics import median

from tests.campaign.evidence import COMMANDERS, DAMAGE, SPARKPLUG, VIEWS, Span

NOTICE_DEATH = 25.0
"""A device that has been out of reach for this long must not be shown as good."""
NOTICE_STALENESS = 40.0
"""Nor must a value that the device left this long ago. The gateway's own limit is 30 s."""
CATCH_UP = 3.0
"""What the rest of a backlog may take, once it has reached the end of the break that caused it."""

SHORTEST_STRETCH = 300.0
"""In less, memory is still settling, and is not judged."""
MOST_GROWTH = 0.02


def check(evidence):
    """The violations of each rule that has any."""
    found = {rule.__name__: list(rule(evidence)) for rule in RULES}
    return {name: violations for name, violations in found.items() if violations}


def nothing_lost(evidence):
    for where, log, arrived in _streams(evidence):
        for entry in log.entries:
            if _key(log, entry) not in arrived:
                yield f"{where} never got {entry}"


def nothing_invented(evidence):
    for where, log, arrived in _streams(evidence):
        made = {_key(log, entry): entry for entry in log.entries}
        for key, copies in arrived.items():
            for fields in copies:
                if key not in made or not _agrees(made[key], fields, log.tolerance):
                    yield f"{where} got {fields}, but the device made {made.get(key, 'no such entry')}"


def one_id_each(evidence):
    for where, _, arrived in _streams(evidence):
        owners = {}
        for key, copies in arrived.items():
            ids = {fields["id"] for fields in copies}
            if len(ids) > 1:
                yield f"{where} got {key} under {len(ids)} ids"
            for each in ids:
                if owners.setdefault(each, key) != key:
                    yield f"{where} got {owners[each]} and {key} under one id"


def stored_once(evidence):
    """A broker may be sent a record again, but a file or a table must not hold it twice."""
    for where, _, arrived in _streams(evidence, left_out=evidence.subscribers):
        yield from (f"{where} holds {key} {len(copies)} times" for key, copies in arrived.items() if len(copies) > 1)


def in_order(evidence):
    """Sparkplug is left out, as there live data goes ahead of history by design. Stores have no order of arrival."""
    for where, log, arrived in _streams(evidence, left_out=(SPARKPLUG, *evidence.stored)):
        places = {_key(log, entry): place for place, entry in enumerate(log.entries)}
        latest = -1
        for key in filter(places.__contains__, arrived):
            if places[key] < latest:
                yield f"{where} got {key} after a later entry"
            latest = max(latest, places[key])


def true_values(evidence):
    held = _held(evidence)
    for seen in (*evidence.samples, *evidence.views):
        if (seen.good or seen.value is not None) and _last_held(held, seen) is None:
            yield f"{seen.via} gave {seen.value} for {seen.device}/{seen.tag}, which had never been its value"


def dead_is_not_good(evidence):
    for seen, outage in _during_outages(evidence):
        if seen.good and seen.asked - outage.start > NOTICE_DEATH:
            yield f"{seen.via} showed {seen.device}/{seen.tag} as good, {seen.asked - outage.start:.0f} s after it died"


def frozen_is_not_good(evidence):
    held = _held(evidence)
    for seen in _present_views(evidence):
        span = seen.good and _last_held(held, seen)
        if span and seen.asked - span.end > NOTICE_STALENESS:
            yield f"{seen.via} showed {seen.device}/{seen.tag} as good, with a value {seen.asked - span.end:.0f} s old"


def recovers(evidence):
    for via, device, tag in sorted(unrecovered(evidence)):
        yield f"{via} showed no new value of {device}/{tag} after the faults"


def at_most_once(evidence):
    for command, acts in _attributed(evidence):
        if command is None:
            yield f"no command asked for {acts}"
        elif len(acts) > 1:
            yield f"{command} acted {len(acts)} times"


def true_outcomes(evidence):
    for command, acts in _attributed(evidence):
        if command and not acts and "done" in command.outcomes:
            yield f"{command} never acted"
        if command and acts and not {"done", "unknown"} & set(command.outcomes):
            yield f"{command} acted"


def tag_outs_hold(evidence):
    for command, acts in _attributed(evidence):
        for span in evidence.tag_outs.get(command.device, ()) if command and acts else ():
            if span.start < command.sent and acts[0].time < span.end:
                yield f"{command} acted while its device was tagged out"


def damage_is_told(evidence):
    told = {via for via, _, name, _ in evidence.deliveries if name == "journal.damaged"}
    for via in evidence.subscribers:
        if (via in told) != (evidence.faults[DAMAGE] > 0):
            yield f"{via} was {'' if via in told else 'not '}told of damage. It struck {evidence.faults[DAMAGE]} times"


def no_crash(evidence):
    for status in filter(None, evidence.exits):
        yield f"the gateway exited with status {status}"
    for number, line in enumerate(evidence.log, 1):
        if "Traceback" in line:
            yield f"the gateway's log has a traceback at line {number}"


def flat(evidence):
    """The second quarter of the final stretch against the last. A leak lifts the floor that descriptors return to."""
    if not is_long(evidence):
        return
    for process, usage in evidence.usage.items():
        if len({each.pid for each in usage}) > 1:
            yield f"{process} was replaced, which would hide a leak"
            continue
        _, early, _, late = parts(usage, 4)
        before, after = (median(each.megabytes for each in part) for part in (early, late))
        if after > before * (1 + MOST_GROWTH):
            yield f"{process} grew from {before:.1f} MB to {after:.1f} MB"
        for name in ("descriptors", "threads"):
            before, after = [getattr(each, name) for each in early], [getattr(each, name) for each in late]
            if min(after) > median(before):
                yield f"{process} grew from {median(before):g} {name} to at least {min(after)}"


def all_was_tried(evidence):
    """A run in which a rule had nothing to judge proves nothing."""
    yield from (f"the fault '{name}' never struck" for name, count in evidence.faults.items() if not count)
    yield from (f"{device} made no {name}" for (device, name), log in evidence.logs.items() if not log.entries)
    for via, device in sorted(unmourned(evidence)):
        yield f"{via} was never seen to show that {device} was dead"
    yield from (f"no command of {name} was done after the faults" for name in sorted(uncommanded(evidence)))


RULES = (
    *(nothing_lost, nothing_invented, one_id_each, stored_once, in_order),
    *(true_values, dead_is_not_good, frozen_is_not_good, recovers),
    *(at_most_once, true_outcomes, tag_outs_hold, damage_is_told, no_crash, flat, all_was_tried),
)


def unrecovered(evidence):
    """Each view and tag that has not been good with a value from after the faults."""
    newer = {(*tag, value) for tag, taken in evidence.values.items() for time, value in taken if time > evidence.calm}
    later = (seen for seen in evidence.views if seen.good and seen.asked > evidence.calm)
    recovered = {(seen.via, seen.device, seen.tag) for seen in later if (seen.device, seen.tag, seen.value) in newer}
    return {(via, *tag) for via in VIEWS for tag in evidence.values} - recovered


def unmourned(evidence):
    """Each view and device that has not been other than good during an outage."""
    shown = {(seen.via, seen.device) for seen, _ in _during_outages(evidence) if not seen.good}
    return {(via, device) for via in VIEWS for device in _devices(evidence)} - shown


def uncommanded(evidence):
    """Each northbound and device that has had no command done since the faults."""
    done = [each for each in evidence.commands if each.sent > evidence.calm and "done" in each.outcomes]
    return {*COMMANDERS, *_devices(evidence)} - {name for each in done for name in (each.via, each.device)}


def undelivered(evidence):
    """The streams whose newest entry has yet to arrive."""
    streams = _streams(evidence)
    return [where for where, log, arrived in streams if log.entries and _key(log, log.entries[-1]) not in arrived]


def slowest_to_notice(evidence):
    """For each device, the longest that it was shown as good after it had died."""
    slowest = Counter()
    for seen, outage in _during_outages(evidence):
        if seen.good:
            slowest[seen.device] = max(slowest[seen.device], seen.asked - outage.start)
    return slowest


def is_long(evidence):
    return any(usage[-1].time - usage[0].time >= SHORTEST_STRETCH for usage in evidence.usage.values())


def parts(usage, count):
    return [usage[len(usage) * index // count : len(usage) * (index + 1) // count] for index in range(count)]


def _devices(evidence):
    return {device for device, _ in evidence.values}


def _key(log, fields):
    return tuple(fields.get(name) for name in log.key)


def _agrees(entry, fields, tolerance):
    return all(
        abs(value - fields[name]) <= tolerance if isinstance(fields.get(name), float) else value == fields.get(name)
        for name, value in entry.items()
    )


def _streams(evidence, left_out=()):
    """For each subscriber or store, and each log, the copies of each entry, in the order of first arrival."""
    arrived = defaultdict(lambda: defaultdict(list))
    for via, device, name, fields in chain(evidence.deliveries, *evidence.stored.values()):
        if log := evidence.logs.get((device, name)):
            arrived[via, device, name][_key(log, fields)].append(fields)
    for via in (each for each in (*evidence.subscribers, *evidence.stored) if each not in left_out):
        for (device, name), log in evidence.logs.items():
            if not (log.are_alarms and via in evidence.stored):
                yield f"{via} {device}/{name}", log, dict(arrived[via, device, name])


def _held(evidence):
    """For each device, tag and value, the spans in which it was true."""
    held = defaultdict(list)
    for tag, taken in evidence.values.items():
        for (start, value), (end, _) in pairwise([*taken, (math.inf, None)]):
            held[*tag, value].append(Span(start, end))
    return dict(held)


def _last_held(held, seen):
    spans = held.get((seen.device, seen.tag, seen.value), ())
    return next((span for span in reversed(spans) if span.start <= seen.answered), None)


def _present_views(evidence):
    """Leaves out a subscriber's views from a break until its backlog is through, as it is then shown the past."""
    held, behind = _held(evidence), defaultdict(list)
    for via, breaks in evidence.breaks.items():
        born = [(seen.answered, _last_held(held, seen)) for seen in evidence.samples if seen.via == via]
        for each in breaks:
            later = born[bisect_right(born, each.end, key=lambda pair: pair[0]) :]
            caught_up = next((time for time, span in later if span and span.start > each.end), math.inf)
            behind[via].append(Span(each.start, caught_up + CATCH_UP))
    for seen in evidence.views:
        if not any(span.start <= seen.answered and seen.asked <= span.end for span in behind[seen.via]):
            yield seen


def _during_outages(evidence):
    for seen in _present_views(evidence):
        for outage in evidence.outages.get(seen.device, ()):
            if outage.start < seen.asked and seen.answered < outage.end:
                yield seen, outage
                break


def _attributed(evidence):
    """Each command with the acts that follow it and have its effect. Acts that follow none come with None."""
    alike = defaultdict(list)
    for command in evidence.commands:
        alike[command.device, command.effect].append((command, []))
    for act in evidence.acts:
        earlier = [acts for command, acts in alike[act.device, act.effect] if command.sent <= act.time]
        if earlier:
            earlier[-1].append(act)
        else:
            yield None, [act]
    for pairs in alike.values():
        yield from pairs
