"""The site file's JSON Schema, for editors. It is made from the same keys that the loader checks."""

import ast
import inspect
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import core_schema

from gateway.mapping.alarms import AlarmKeys
from gateway.mapping.columns import COLUMNS
from gateway.mapping.keys import DeviceKeys, LineKeys, LogKeys, PollKeys, SiteKeys, UnitKeys
from gateway.mapping.link_keys import LinkKeys
from gateway.mapping.loader import EXTENSION_PREFIX
from gateway.mapping.port_keys import PortKeys
from gateway.mapping.records import RECORD_COLUMNS
from gateway.mapping.registers import FORMATS
from gateway.mapping.rules import Catalogue
from gateway.mapping.settings import Settings
from gateway.mapping.users import User
from gateway.model import Curve, TagType

Schema = dict[str, Any]

_TEXT_OR_NUMBER = {"type": ["string", "number"]}
_COLUMN_TYPES: dict[str, Schema] = {
    "type": {"enum": [kind.value for kind in TagType]},
    "format": {"enum": list(FORMATS)},
    "curve": {"enum": [curve.value for curve in Curve]},
    "states": {"type": ["object", "array", "string"]},
    "sends": {"type": ["string", "number", "boolean"]},
    **{name: {"type": "boolean"} for name in ("writable", "clamp_low", "clamp_high", "negate", "invert")},
}


class _ForSiteFiles(GenerateJsonSchema):
    """Any value may be a `${NAME}`, and a bare number will do for text."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        described, kind = super().model_schema(schema), schema["cls"]
        for name, docstring in _docstrings(kind).items():
            if docstring and (field := kind.model_fields.get(name)):
                described["properties"][field.alias or name].setdefault("description", docstring)
        return described

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        described = self.generate_inner(schema["schema"])
        is_plain = isinstance(schema.get("default"), str | int | float)
        return described | {"default": schema["default"]} if is_plain else described

    def str_schema(self, schema: core_schema.StringSchema) -> JsonSchemaValue:
        return super().str_schema(schema) | _TEXT_OR_NUMBER

    def int_schema(self, schema: core_schema.IntSchema) -> JsonSchemaValue:
        return _or_variable(super().int_schema(schema))

    def float_schema(self, schema: core_schema.FloatSchema) -> JsonSchemaValue:
        return _or_variable(super().float_schema(schema))

    def bool_schema(self, schema: core_schema.BoolSchema) -> JsonSchemaValue:
        return _or_variable(super().bool_schema(schema))

    def literal_schema(self, schema: core_schema.LiteralSchema) -> JsonSchemaValue:
        return _or_variable(super().literal_schema(schema))


def _docstrings(kind: type[Settings]) -> dict[str, str | None]:
    """The text under each key in the source. pydantic could read these, but would then do so at every start."""
    found: dict[str, str | None] = {}
    for each in reversed(kind.__mro__[: kind.__mro__.index(Settings)]):
        with suppress(OSError, TypeError):  # A plug-in's class may have no source.
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(each))).body
            for statement, following in pairwise([*ast.iter_child_nodes(definition), None]):
                match statement, following:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[name] = inspect.cleandoc(text)
                    case ast.AnnAssign(ast.Name(name)), _:
                        found[name] = None
    return found


def _or_variable(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "string", "pattern": r"\$\{"}]}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}


def _list_of(name: str) -> Schema:
    return {"type": ["array", "null"], "items": _ref(name)}


def _list_or_table(name: str) -> Schema:
    return {"type": ["array", "string", "null"], "items": _ref(name), "description": "A list, or a table's path."}


def _group(properties: Schema, *required: str) -> Schema:
    return {"type": "object", "properties": properties, "required": list(required), "additionalProperties": False}


def _tag(columns: Iterable[str] = COLUMNS) -> Schema:
    properties = {}
    for name in columns:
        column = COLUMNS[name]
        kind = {"type": "number"} if column.is_number else _COLUMN_TYPES.get(name)
        properties[name] = {"description": column.meaning} | (_or_variable(kind) if kind else _TEXT_OR_NUMBER)
    return _group(properties, "name")


def site_schema(catalogue: Catalogue) -> Schema:
    """It offers every protocol's keys on every line. Which belong together is left to `oldwire check`."""
    protocols, northbounds = list(catalogue.protocols.values()), dict(catalogue.northbounds)
    grouped: list[type[Settings]] = [
        SiteKeys,
        LineKeys,
        PortKeys,
        LinkKeys,
        PollKeys,
        UnitKeys,
        DeviceKeys,
        LogKeys,
        AlarmKeys,
    ]
    grouped += [kind for rules in protocols for kind in (rules.line_keys, rules.device_keys, rules.log_keys)]
    kinds: list[type[Settings]] = [*grouped, User, *(rules.keys for rules in northbounds.values())]
    refs, made = models_json_schema([(kind, "validation") for kind in kinds], schema_generator=_ForSiteFiles)
    definitions: Schema = made["$defs"]

    def keys(*groups: type[Settings], optional_only: bool = False) -> Schema:
        """Where protocols have a key of the same name, it may be any one's."""
        choices: dict[str, list[Schema]] = {}
        for kind in groups:
            group = definitions[refs[kind, "validation"]["$ref"].rpartition("/")[2]]
            for key, choice in group["properties"].items():
                if not (optional_only and key in group.get("required", ())) and choice not in choices.get(key, ()):
                    choices.setdefault(key, []).append(choice)
        return {key: each[0] if len(each) == 1 else {"anyOf": each} for key, each in choices.items()}

    device_keys = [rules.device_keys for rules in protocols]
    shared = keys(PollKeys, UnitKeys) | {
        "protocol": _or_variable({"enum": list(catalogue.protocols)}),
        "profile": {"type": "string", "description": "A profile beside the site file, or a shipped one."},
        "tags": _list_or_table("tag"),
        "logs": _list_of("log"),
        "alarms": _list_of("alarm"),
    }
    line = (
        keys(LineKeys, PortKeys, LinkKeys)
        | shared
        | {"radio": {"enum": list(catalogue.radios)}, "devices": _list_or_table("device")}
    )
    line |= keys(*device_keys, optional_only=True) | keys(*(rules.line_keys for rules in protocols))
    top = keys(SiteKeys) | {"lines": _list_of("line"), "users": {"type": "array", "items": refs[User, "validation"]}}
    for name, rules in northbounds.items():
        one = refs[rules.keys, "validation"]
        top[name] = {"anyOf": [one, {"type": "null"}, *([{"type": "array", "items": one}] if rules.many else [])]}
    parts = {
        "line": _group(line, "name", "port", "protocol"),
        "device": _group(keys(DeviceKeys) | shared | keys(*device_keys), "name"),
        "log": _group(
            keys(LogKeys, *(rules.log_keys for rules in protocols)) | {"columns": _list_or_table("column")},
            "name",
            "source",
        ),
        "column": {"anyOf": [_TEXT_OR_NUMBER, _tag(RECORD_COLUMNS) | {"required": []}]},
        "tag": _tag(),
        "alarm": _group(keys(AlarmKeys), "name"),
    }
    used = {name: group for name, group in definitions.items() if f"/{name}'" in str([top, parts, definitions])}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "oldwire site file",
        **_group(top, "site"),
        "patternProperties": {f"^{EXTENSION_PREFIX}": {}},
        "$defs": parts | used,
    }
