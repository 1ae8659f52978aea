"""The gateway's wall clock, and whether it can be trusted.

TRUE -> WAITING    it shows a time before this release, or well before the latest that it has shown
WAITING -> WRONG   it has not been set within MAX_WAIT
WAITING, WRONG -> TRUE    it has been set, or an operator has accepted it by acknowledging the alarm
"""

import asyncio
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from datetime import UTC, datetime
from enum import Enum, auto
from typing import TypeVar

from gateway.core.alarms import AlarmTable
from gateway.core.journal.journal import Journal, StoreError
from gateway.model import GATEWAY_DEVICE, Alarm, Reason, ReasonCode, Record, Severity, rfc3339

EARLIEST_TRUE_TIME = datetime(2026, 1, 1, tzinfo=UTC).timestamp()
"""The start of this release's year. A computer with no battery starts long before it."""
MAX_STEP_BACK = 6 * 3600.0
"""A board that restores its clock from a file is behind by less than this, and so is a clock that is corrected."""
MAX_WAIT = 120.0
"""How long events wait for the clock to be set. After that an event with a wrong time is better than none."""
ALARM = "clock.doubted"
_CHECK_INTERVAL, _SAVE_INTERVAL = 0.25, 600.0
_LATEST = "clock/latest"

E = TypeVar("E", bound=Alarm | Record)


class State(Enum):
    TRUE = auto()
    WAITING = auto()
    WRONG = auto()


_REASONS = {
    State.WAITING: Reason(ReasonCode.CLOCK, "the gateway's clock has not been set yet, so this time is wrong"),
    State.WRONG: Reason(ReasonCode.CLOCK, "the gateway's clock has not been set, so this time is wrong"),
}


class Clock:
    """Calling it gives the Unix time."""

    def __init__(self, now: Callable[[], float], journal: Journal, alarms: AlarmTable) -> None:
        self._now = now
        self._journal = journal
        self._alarms = alarms
        self._loop = asyncio.get_running_loop()
        self._state = State.TRUE
        self._latest: float = journal.state(_LATEST) or 0.0
        self._last_checked = self._latest
        self._doubted_at = 0.0
        self._offset = 0.0
        """Of the doubted clock from the event loop's."""
        self._doubted_span = (math.inf, math.inf)
        self._step = 0.0
        self._deferred: list[tuple[float, Callable[[float], None]]] = []
        self._deferred_states: dict[Hashable, object] = {}
        self._timer = self._loop.call_soon(self._check)

    def __call__(self) -> float:
        return self._now()

    def doubt(self) -> Reason | None:
        """Why the time cannot be trusted at present, or None if it can."""
        if self._is_impossible(self._now()) != (self._state is not State.TRUE):
            self._check()
        return _REASONS.get(self._state)

    @property
    def is_awaited(self) -> bool:
        """Whether events should wait, since the clock is wrong and may soon be set."""
        return self.doubt() is not None and self._state is State.WAITING

    def stamp(self, subject: Hashable, state: object, publish: Callable[[float], None]) -> None:
        """Calls `publish` with the time of this moment: at once, or when the wait for the clock is over.

        Of the calls that wait, only those are kept in which a subject's state has changed.
        """
        if not self.is_awaited:
            publish(self._now())
        elif subject not in self._deferred_states or self._deferred_states[subject] != state:
            self._deferred_states[subject] = state
            self._deferred.append((self._now(), publish))

    def dated(self, event: E) -> E:
        """Corrects or marks an event's time. Raises StoreError if the event should wait, so that it is kept."""
        if event.time is None:
            return event
        if self.doubt() is None:
            time = self._corrected(event.time)
            return event if time == event.time else replace(event, time=time)
        if self._state is State.WAITING and self._doubted_span[0] <= event.time <= self._now():
            raise StoreError("the gateway is waiting for its clock to be set")
        # A device's stamp that has no year is given one from our clock. A later time must be the device's own.
        if isinstance(event, Record) and event.time <= self._now() + 86400:
            return replace(event, values={**event.values, "time_uncertain": True})
        return event

    def close(self) -> None:
        self._timer.cancel()

    def _is_impossible(self, time: float) -> bool:
        return time < EARLIEST_TRUE_TIME or time < self._latest - MAX_STEP_BACK

    def _corrected(self, time: float) -> float:
        start, end = self._doubted_span
        return time + self._step if start <= time <= end else time

    def _check(self) -> None:
        now, elapsed = self._now(), self._loop.time()
        alarm = self._alarms.get(GATEWAY_DEVICE, ALARM)
        if alarm and alarm.active and alarm.acknowledged:  # The operator says that the earlier time was the wrong one.
            self._latest = 0.0
        if not self._is_impossible(now):
            self._accept(now, elapsed)
        elif self._state is State.TRUE:
            self._state, self._doubted_at, self._offset = State.WAITING, elapsed, now - elapsed
            self._doubted_span, self._step = (now - 1, math.inf), 0.0
            self._deferred_states = {}
            earliest = rfc3339(max(self._latest, EARLIEST_TRUE_TIME))
            self._set_alarm(True, f"the gateway's clock shows {rfc3339(now)}, but it is {earliest} at least. Set it")
        elif elapsed - self._doubted_at >= MAX_WAIT:
            self._state = State.WRONG
        self._timer.cancel()
        self._timer = self._loop.call_later(
            _SAVE_INTERVAL if self._state is State.TRUE else _CHECK_INTERVAL, self._check
        )
        while self._deferred and self._state is not State.WAITING:
            time, publish = self._deferred.pop(0)
            publish(self._corrected(time))

    def _accept(self, now: float, elapsed: float) -> None:
        if self._state is not State.TRUE:
            self._state, self._step = State.TRUE, now - elapsed - self._offset
            self._doubted_span = (self._doubted_span[0], elapsed + self._offset)
        # A leap forward counts only when the next check agrees. Otherwise a brief one would discredit the true time.
        if not self._latest or now < self._last_checked + MAX_STEP_BACK:
            self._latest = now
            self._journal.append(state={_LATEST: now})
        self._last_checked = now
        self._set_alarm(False, "the gateway's clock has been set")

    def _set_alarm(self, active: bool, message: str) -> None:
        self._alarms.set(
            GATEWAY_DEVICE, ALARM, active=active, severity=Severity.HIGH, value=None, time=self._now(), message=message
        )


def is_doubted(clock: Callable[[], float]) -> bool:
    """Ask this before passing the time on to a device. A maintenance command has a plain clock, with no journal."""
    return clock.doubt() is not None if isinstance(clock, Clock) else clock() < EARLIEST_TRUE_TIME
