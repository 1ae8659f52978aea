"""Checks what expressions refer to, across the whole site: each name must exist, and nothing may depend on itself."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from gateway.mapping.alarms import built_in_alarms
from gateway.mapping.devices import Placed
from gateway.mapping.expressions import Function, Input, parse_expression
from gateway.mapping.limits import LIMIT_COLUMNS, limits_of
from gateway.mapping.lines import PlacedLine
from gateway.mapping.problems import Problems, nearest, quoted, suggestion
from gateway.model import OFFLINE_ALARM, Tag, TagType


class _Scope:
    """The names that one device offers to expressions."""

    def __init__(self, placed: Placed) -> None:
        self.placed = placed
        self.device = placed.device

    @cached_property
    def tags(self) -> Mapping[str, Tag]:
        return {tag.name: tag for tag in self.device.all_tags}

    def is_faulty(self, tag: str) -> bool:
        """Whether a tag may be missing only because of a problem that has been reported."""
        return not self.placed.sound or any(tag in found.refused for found in self.placed.tag_lists)

    @cached_property
    def rules(self) -> Mapping[str, str]:
        return {rule.name: rule.when for rule in self.device.alarms if rule.when}

    @cached_property
    def built_in_alarms(self) -> set[str]:
        return set(built_in_alarms(self.device))


class _Node(NamedTuple):
    """A tag, or an alarm rule."""

    scope: _Scope
    name: str
    is_rule: bool = False

    def complain(self, cause: str, problems: Problems) -> None:
        placed, name = self.scope.placed, self.name
        if self.is_rule:
            place, column = placed.alarms[name][1]["when"].place, "when"
        else:
            place, column = next(found.calcs[name] for found in reversed(placed.tag_lists) if name in found.calcs)
        problems.add(place, f"{column}: {cause}")


def check_references(lines: Sequence[PlacedLine], problems: Problems) -> None:
    scopes = [_Scope(placed) for line in lines for placed in line.devices]
    listed = {scope.device.name: scope for scope in scopes}
    defaults = {_Scope(line.defaults): line.line for line in lines}
    needs: dict[_Node, list[_Node]] = {}
    for scope in [*scopes, *defaults]:
        expressions = {_Node(scope, tag.name): tag.conversion.calc or "" for tag in scope.device.calc_tags}
        # A line's alarms may be meant for the tags of its listed devices, which the line itself need not have.
        if scope not in defaults or ((line := defaults[scope]) and line.discovers):
            expressions |= {_Node(scope, name, is_rule=True): when for name, when in scope.rules.items()}
            _check_alarm_names(scope, problems)
        for node, text in expressions.items():
            needed = needs[node] = []
            for wanted in parse_expression(text).inputs:
                try:
                    behind = _nodes_behind(wanted, scope, listed)
                    # A rule's alarms() does not count the rule itself.
                    needed += (
                        n for n in behind if not (n == node and n.is_rule and wanted.function is Function.ALARMS)
                    )
                except ValueError as error:
                    node.complain(str(error), problems)
    _check_cycles(needs, problems)


def _check_alarm_names(scope: _Scope, problems: Problems) -> None:
    for name, (rule, entries) in scope.placed.alarms.items():
        place = entries["name"].place
        if rule.when and (name in scope.built_in_alarms or name == OFFLINE_ALARM):
            problems.add(place, f"the device has an alarm {quoted(name)} already. To change it, leave out 'when'.")
        elif not rule.when and name not in scope.built_in_alarms and name != OFFLINE_ALARM:
            try:
                _limit_behind(name, scope)
            except ValueError as error:
                problems.add(place, str(error))
                continue
            if meant := nearest(name, [*scope.rules, OFFLINE_ALARM], cutoff=0.8):
                remark = f"with no 'when', {quoted(name)} must be an alarm that the device reports."
                problems.note(place, f"{remark} Did you mean {quoted(meant)}?")


def _nodes_behind(wanted: Input, scope: _Scope, listed: Mapping[str, _Scope]) -> Iterator[_Node]:
    """The tags and rules that an input's value depends on. Raises ValueError if it names what does not exist."""
    if wanted.device is not None and wanted.device not in listed:
        raise ValueError(f"the site file lists no device {quoted(wanted.device)}.{suggestion(wanted.device, listed)}")
    if wanted.reads_tag:
        owner = scope if wanted.device is None else listed[wanted.device]
        if tag := _tag(wanted.name, owner, wanted.device or "the device"):
            if wanted.function is not Function.TAG and tag.type is TagType.STRING:
                raise ValueError(f"{wanted.function} needs a number, but {quoted(tag.name)} is text.")
            yield _Node(owner, tag.name)
    elif wanted.function is Function.ALARM:
        if wanted.name in scope.rules:
            yield _Node(scope, wanted.name, is_rule=True)
        elif tag := _limit_behind(wanted.name, scope):
            yield _Node(scope, tag.name)
    elif wanted.function is Function.ALARMS:
        yield from (_Node(scope, tag.name) for tag in scope.device.calc_tags if limits_of(tag))
        yield from (_Node(scope, name, is_rule=True) for name in scope.rules)
    elif wanted.function is Function.LAST:
        logs = [log.name for log in scope.device.logs + scope.device.radio_logs]
        if wanted.name not in logs:
            raise ValueError(f"the device has no log {quoted(wanted.name)}.{suggestion(wanted.name, logs)}")


def _limit_behind(alarm: str, scope: _Scope) -> Tag | None:
    """The tag whose limit an alarm's name stands for. None for any other name, which a device's own alarm may have."""
    name, _, column = alarm.rpartition(".")
    tag = _tag(name, scope, "the device") if name and column in LIMIT_COLUMNS else None
    if tag and getattr(tag, column) is None:
        raise ValueError(f"the tag {quoted(name)} has no {column} limit.")
    return tag


def _tag(name: str, scope: _Scope, device: str) -> Tag | None:
    tag = scope.tags.get(name)
    if tag is None and not scope.is_faulty(name):
        raise ValueError(f"{device} has no tag {quoted(name)}.{suggestion(name, scope.tags)}")
    if tag and not tag.readable:
        raise ValueError(f"{quoted(name)} cannot be read.")
    return tag


def _check_cycles(needs: Mapping[_Node, list[_Node]], problems: Problems) -> None:
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        cycle: list[_Node] = error.args[1][::-1]
        first = cycle[0]
        chain = " needs ".join(
            name if scope is first.scope else f"{scope.device.name}/{name}" for scope, name, _ in cycle
        )
        first.complain(f"{quoted(first.name)} depends on itself, through tags or their alarms: {chain}.", problems)
