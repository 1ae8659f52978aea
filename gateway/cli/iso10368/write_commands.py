"""Commands for everyday changes, which the northbounds offer too, and for the MDCU's own settings."""

import time
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import Yes, hex_bytes, require_yes
from gateway.cli.iso10368.target import MdcuTarget, Profile, Target, Timezone, profile_device, show_fields
from gateway.cli.line_options import checked, fail
from gateway.cli.maintenance import only_reads, takes_negative_numbers
from gateway.protocols.iso10368 import controller
from gateway.protocols.iso10368.controller import Diagnostic, SoftwareStatus, SoftwareWrite
from gateway.south.commands import one_attempt

if TYPE_CHECKING:
    from gateway.protocols.iso10368.layout import AnalogWord


class SelfTest(StrEnum):
    SHORT_PRE_TRIP = "short"
    LONG_PRE_TRIP = "long"
    ALL_INTERNAL = "all"
    EPROM = "eprom"
    EEPROM = "eeprom"
    RAM = "ram"


def analog_word(profile: str | None) -> "AnalogWord":
    from gateway.south.iso10368.procedures import NO_ANALOG_WORD
    from gateway.south.iso10368.settings import analog_word_of

    return analog_word_of(profile_device(profile)) or fail(
        f"Refused: {NO_ANALOG_WORD}, and name that with --profile.", 2
    )


@takes_negative_numbers
async def set_point(target: Target, celsius: float, profile: Profile = None, yes: Yes = False) -> None:
    """Change a container's set-point, and read it back. Outside -30 to 38 °C it needs --yes.

    Example: oldwire iso10368 set-point /dev/ttyUSB0 CSQU3054383 -18 --profile my-reefers
    """
    from gateway.south.iso10368.procedures import change_set_point
    from gateway.south.iso10368.sources import MAX_SET_POINT, MIN_SET_POINT

    word = analog_word(profile)
    stored = word.decode(checked(word.encode, celsius))
    if not MIN_SET_POINT <= celsius <= MAX_SET_POINT:
        require_yes(yes, f"is outside the standard's range of {MIN_SET_POINT:g} to {MAX_SET_POINT:g} °C")

    async with target.connect() as route:

        async def read() -> SoftwareStatus:
            return SoftwareStatus.decode(await route.ask(controller.SOFTWARE_READ))

        with one_attempt() as attempt:
            await change_set_point(route, read, word, celsius, attempt)
    print(f"The set-point reads back as {stored:g} °C.")


async def defrost(
    target: Target,
    interval: Annotated[int | None, typer.Option(help="Hours between defrosts: 2, 4, 6 or 8.")] = None,
    timer: Annotated[int | None, typer.Option(help="Set the running defrost timer to this many minutes.")] = None,
) -> None:
    """Change the defrost interval or timer. No message reads them back.

    Example: oldwire iso10368 defrost /dev/ttyUSB0 CSQU3054383 --interval 6
    """
    if interval is None and timer is None:
        fail("Give --interval, --timer or both.", 2)
    await target.act(checked(lambda: SoftwareWrite(defrost_interval=interval, defrost_timer=timer).message))
    print("The controller has taken it.")


async def header(
    target: Target,
    interval: Annotated[int, typer.Option(help="Minutes between readings from now on: 30, 60, 120 or 240.")],
    sensors: Annotated[str, typer.Option(help="two, four_high_resolution or four_low_resolution.")],
    fields: Annotated[list[str] | None, typer.Argument(metavar="[FIELD=TEXT]...", show_default=False)] = None,
    profile: Profile = None,
    timezone: Timezone = None,
) -> None:
    """Enter a trip header in the log. Its date and time are the present unless they are given.

    Example: oldwire iso10368 header /dev/ttyUSB0 CSQU3054383 product=BANANAS --interval 60 --sensors two
    """
    from gateway.south.iso10368.procedures import header_format, header_message
    from gateway.south.iso10368.settings import conventions_of

    texts = {"container": target.number or ""}
    for field in fields or ():
        name, equals, text = field.partition("=")
        if not equals:
            fail(f"{field!r} has no text. Write each field as in product=BANANAS.", 2)
        texts[name.lower().replace("-", "_")] = text
    control, conventions = (
        checked(header_format, None, interval, sensors),
        conventions_of(profile_device(profile, timezone)),
    )
    await target.act(checked(header_message, control, texts, time.time, conventions))
    print("The header is in the log.")


async def self_test(target: Target, which: SelfTest, yes: Yes = False) -> None:
    """Run a pre-trip test or a self-test. `all` and `ram` restart the controller, and need --yes.

    Example: oldwire iso10368 self-test /dev/ttyUSB0 CSQU3054383 short
    """
    diagnostic = Diagnostic[which.name]
    if diagnostic in (Diagnostic.ALL_INTERNAL, Diagnostic.RAM):
        require_yes(yes, "erases the controller's RAM and restarts it")
    result = controller.diagnostic_result(await target.act(diagnostic.message))
    if diagnostic.replies_before_running:
        print(f"The test has started. The result of the one before it: {result}.")
    elif result == "passed":
        print("The test passed.")
    else:
        fail("The test failed." if result == "failed" else "The controller gave no result.")


@only_reads
async def mdcu(
    target: MdcuTarget,
    reset: Annotated[bool, typer.Option("--reset", help="Reset it first.")] = False,
    parameters: Annotated[str | None, typer.Option(metavar="HEX", help="Load up to 15 bytes (3.2.1.1.1.2).")] = None,
    yes: Yes = False,
) -> None:
    """Show the MDCU's status and dialect. Resetting it or loading parameters needs --yes.

    Example: oldwire iso10368 mdcu /dev/ttyUSB0
    """
    from gateway.protocols.iso10368.mdcu import STATUS_SIZE
    from gateway.protocols.iso10368.wording import mdcu_status_fields

    data = hex_bytes(parameters or "", may_be_empty=True)
    if len(data) > STATUS_SIZE:
        fail(f"An MDCU has {STATUS_SIZE} bytes of parameters, not {len(data)}.", 2)
    if reset or data:
        require_yes(yes, "changes the MDCU's settings, and can make it drop the jobs that it holds")

    async with target.connect_yard() as yard:
        if reset:
            await yard.reset_mdcu()
        if data:
            await yard.set_mdcu_parameters(data)
        dialect, status = await yard.mdcu_status()
    show_fields({"dialect": dialect, **mdcu_status_fields(status)})
