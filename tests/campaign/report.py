"""A run's figures and verdict, as text."""

from collections import Counter
from statistics import median

from tests.campaign import checker

SHOWN = 5
USAGE_ROWS = 8


def report(evidence, violations):
    tables = (_usage(process, usage) for process, usage in evidence.usage.items())
    return "\n\n".join(map("\n".join, [_figures(evidence), *tables, _verdict(evidence, violations)]))


def _listed(counts):
    return ", ".join(f"{name} {count:,.0f}" for name, count in sorted(counts.items()))


def _figures(evidence):
    made = sum(len(log.entries) for log in evidence.logs.values())
    got = Counter(each.via for each in evidence.deliveries if (each.device, each.log) in evidence.logs)
    yield f"Faults: {_listed(evidence.faults)}"
    yield f"Alarms and records: {made:,} made; with repeats, {_listed({via: got[via] for via in evidence.subscribers})}"
    yield f"Records stored: {_listed({via: len(records) for via, records in evidence.stored.items()})}"
    yield f"Values checked: {_listed(Counter(seen.via for seen in (*evidence.samples, *evidence.views)))}"
    outcomes = Counter(_best(command.outcomes) for command in evidence.commands)
    yield f"Commands: {len(evidence.commands):,} sent, {len(evidence.acts):,} acted; {_listed(outcomes)}"
    yield f"Most seconds shown as good when dead: {_listed(checker.slowest_to_notice(evidence))}"


def _best(outcomes):
    return next((word for word in ("done", "unknown", "failed", "refused") if word in outcomes), "never received")


def _usage(process, usage):
    yield f"Since the last SIGKILL, {process}:"
    yield f"{'minute':>8} {'MB, median':>12} {'most':>7} {'descriptors, least':>20} {'most':>5} {'threads':>8}"
    for part in filter(None, checker.parts(usage, USAGE_ROWS)):
        _, _, megabytes, descriptors, threads = zip(*part, strict=True)
        yield (
            f"{(part[-1].time - usage[0].time) / 60:8.1f} {median(megabytes):12.1f} {max(megabytes):7.1f} "
            f"{min(descriptors):20} {max(descriptors):5} {median(threads):8.0f}"
        )


def _verdict(evidence, violations):
    for rule in checker.RULES:
        found = violations.get(rule.__name__, [])
        unjudged = rule is checker.flat and not checker.is_long(evidence)
        verdict = f"FAILED {len(found)} times" if found else "not judged in so short a run" if unjudged else "ok"
        yield f"{rule.__name__:20} {verdict}"
        yield from (f"    {violation}" for violation in found[:SHOWN])
