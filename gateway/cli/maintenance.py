"""Turns coroutines into a protocol's maintenance commands. A command gives only its own arguments and its work:

    async def restart(target: Target, yes: Yes = False) -> None:
        '''Restart a device.'''
        require_yes(yes, "restarts the device")
        async with target.open_line() as channel:
            ...

    app = command_group("Maintain a device.", restart)

`Target` is the protocol's subclass of `LineOptions`. The exit status is 0 if the command returns, 1 if it raises an
error of the line, the device or the protocol, and 2 if `checked` or `require_yes` refuses the input.
"""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any, TypeVar

import typer

from gateway.cli.line_options import LineOptions, fail
from gateway.model.text import printable
from gateway.protocols.errors import ProtocolError

Command = TypeVar("Command", bound=Callable[..., object])


def command_group(description: str, *commands: Callable[..., Any]) -> typer.Typer:
    """A coroutine takes a `LineOptions` as its first parameter. A plain function is a command that needs no line."""
    app = typer.Typer(help=description, no_args_is_help=True)
    for command in commands:
        name = command.__name__.rstrip("_").replace("_", "-")
        register = app.command(name, context_settings=getattr(command, "context_settings", None))
        register(_with_line_options(command) if inspect.iscoroutinefunction(command) else command)
    return app


def takes_negative_numbers(command: Command) -> Command:
    """Makes `-5` an argument of this command, not an unknown option."""
    command.__dict__["context_settings"] = {"ignore_unknown_options": True}
    return command


def only_reads(command: Command) -> Command:
    """Marks a command that changes nothing unless it is given --yes. It may open a port that has a tag-out."""
    command.__dict__["only_reads"] = True
    return command


def _with_line_options(command: Callable[..., Any]) -> Callable[..., None]:
    """Replaces the first parameter with the fields of its dataclass, which typer makes arguments and options."""
    first, *own = inspect.signature(command).parameters.values()
    kind: type[LineOptions] = first.annotation
    hidden = (*kind.WITHOUT, "may_change")
    shared = [each for each in inspect.signature(kind).parameters.values() if each.name not in hidden]
    required = [each for each in shared if each.default is each.empty]
    line_names = {field.name for field in fields(LineOptions)}
    optional = sorted((each for each in shared if each not in required), key=lambda each: each.name in line_names)

    @wraps(command)
    def run(**given: Any) -> None:
        may_change = given.get("yes") or not getattr(command, "only_reads", False)
        _run(command, kind(**{each.name: given.pop(each.name) for each in shared}, may_change=may_change), given)

    parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in (*required, *own, *optional)]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _run(command: Callable[..., Any], target: LineOptions, arguments: dict[str, Any]) -> None:
    import asyncio
    import logging

    from gateway.core.command_handler import CommandError, LineError

    logging.getLogger("gateway").addHandler(logging.NullHandler())
    try:
        asyncio.run(command(target, **arguments))
    except LineError as error:
        fail(str(error))
    except CommandError as error:
        fail(f"{error.outcome}: {error}")
    except ProtocolError as error:
        fail(printable(target.describe_error(error)))
