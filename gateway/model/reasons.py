"""Why a value is not good, or a device is offline: a code for programs, and words for people."""

from enum import StrEnum
from typing import Self


class ReasonCode(StrEnum):
    """The journal stores these values, so they never change."""

    NOT_READ = "not_read"
    """The tag is new, and its first read is still to come."""
    NO_VALUE = "no_value"
    """The first read is overdue."""
    WRITE_ONLY = "write_only"
    STALE = "stale"
    OFFLINE = "offline"
    """Of a tag: its device is offline. Of a device: no other code says why."""
    NO_REPLY = "no_reply"
    PORT_CLOSED = "port_closed"
    ASLEEP = "asleep"
    """Of a device: it is outside its `awake` windows."""
    NO_SUCH_POINT = "no_such_point"
    NOT_FITTED = "not_fitted"
    """The device is healthy, but this model has no such sensor or function."""
    READ_FAILED = "read_failed"
    """The device is online, but did not give this point."""
    NOT_A_NUMBER = "not_a_number"
    """The device gave NaN, infinity, or something else that the tag's type cannot hold."""
    QUESTIONABLE = "questionable"
    """There is a value, but the device or its driver doubts it."""
    CALCULATION = "calculation"
    """A calculated tag's expression failed, as in a division by zero."""
    CLOCK = "clock"
    """The value is sound, but its time is not: the gateway's clock has not been set."""
    HELD = "held"
    """Of a device: an operator has stopped its scan, or paused its line."""
    MAINTENANCE = "maintenance"
    """Of a device: a maintenance command, such as a download, needs it to itself."""
    OTHER = "other"


NO_FAULT = frozenset({ReasonCode.NOT_READ, ReasonCode.WRITE_ONLY, ReasonCode.NOT_FITTED})
"""A tag with one of these has no value, but nothing is wrong."""


class Reason(str):
    """Words that carry a code. Show it as any other text, and branch only on its `code`.

    Many samples share one Reason, so the code costs no memory for each tag.
    """

    __slots__ = ("code",)
    code: ReasonCode

    def __new__(cls, code: ReasonCode, words: str) -> Self:
        reason = super().__new__(cls, words)
        reason.code = code
        return reason

    def __reduce__(self) -> tuple[type[Self], tuple[ReasonCode, str]]:
        return type(self), (self.code, str(self))

    @classmethod
    def of(cls, words: str, default: ReasonCode) -> "Reason":
        """Gives `default` to words that have no code yet."""
        return words if isinstance(words, Reason) else cls(default, words)


def code_of(reason: str | None) -> ReasonCode | None:
    if reason is None:
        return None
    return reason.code if isinstance(reason, Reason) else ReasonCode.OTHER
