"""How every benchmark tells a figure, and which of its parts it runs."""

import sys
from collections.abc import Awaitable, Callable, Iterator, Mapping

QUICK = "--quick" in sys.argv
"""A short run, to see that a benchmark works. Its figures are not for the docs."""


def figure(
    measure: str, value: float, unit: str = "", *, at_least: float | None = None, at_most: float | None = None
) -> None:
    verdict = ""
    if at_least is not None:
        verdict = f"target at least {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target at most {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    shown = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    print(f"{measure:<72} {shown:>9} {unit:<12} {verdict}".rstrip(), flush=True)


def missed_targets(output: str) -> Iterator[str]:
    """The lines of a benchmark's output that miss their target. An indented one gets the name of the figure above."""
    heading = ""
    for line in output.splitlines():
        is_indented = line.startswith(" ")
        if not is_indented:
            heading = line.partition("  ")[0]
        if line.endswith(": MISSED"):
            yield " ".join((f"{heading}: {line}" if is_indented else line).split())


async def run_parts(parts: Mapping[str, Callable[[], Awaitable[None]]]) -> None:
    """Those that the command line names, or else all."""
    names = [word for word in sys.argv[1:] if not word.startswith("-")] or list(parts)
    if not set(names) <= parts.keys():
        sys.exit(f"The parts are: {', '.join(parts)}")
    for name in names:
        await parts[name]()
