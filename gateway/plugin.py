"""All that a plug-in may import. docs/plugins.md says how to use these names, and which of their members are public."""

from gateway.cli.arguments import Yes, require_yes
from gateway.cli.line_options import LineOptions
from gateway.cli.maintenance import command_group, only_reads
from gateway.core.command_handler import Attempt, LineError
from gateway.core.health import NorthHealth
from gateway.core.plant import Plant
from gateway.core.scanning import PointValue
from gateway.core.supervision import together
from gateway.mapping.rules import NorthRules, Point, ProtocolRules
from gateway.mapping.settings import Duration, Settings
from gateway.model import (
    ActionSpec,
    Alarm,
    Record,
    Samples,
    Sender,
    Tag,
    TagType,
    Value,
    Write,
    WritePolicy,
    stable_id,
)
from gateway.protocols.errors import DecodeError, EncodeError, RefusedError
from gateway.protocols.explanation import Explanation
from gateway.protocols.framing import Found, Scanner, take
from gateway.service.plugins import NorthboundPlugin, ProtocolPlugin
from gateway.south.commands import Action, Commands, one_attempt
from gateway.south.exchange import Exchange, NoReply, receive_reply
from gateway.south.line import Line
from gateway.south.logs import Batch, LogCollector, collect_action
from gateway.south.maintenance.maintainer import FrameMaintainer
from gateway.south.probing import Finding, Probe, Setting
from gateway.south.schedule import Schedule
from gateway.south.scheduler import Priority
from gateway.south.session import DeviceSession
from gateway.south.share import OtherMaster, SharedRequest

__all__ = [
    "Action",
    "ActionSpec",
    "Alarm",
    "Attempt",
    "Batch",
    "Commands",
    "DecodeError",
    "DeviceSession",
    "Duration",
    "EncodeError",
    "Exchange",
    "Explanation",
    "Finding",
    "Found",
    "FrameMaintainer",
    "Line",
    "LineError",
    "LineOptions",
    "LogCollector",
    "NoReply",
    "NorthHealth",
    "NorthRules",
    "NorthboundPlugin",
    "OtherMaster",
    "Plant",
    "Point",
    "PointValue",
    "Priority",
    "Probe",
    "ProtocolPlugin",
    "ProtocolRules",
    "Record",
    "RefusedError",
    "Samples",
    "Scanner",
    "Schedule",
    "Sender",
    "Setting",
    "Settings",
    "SharedRequest",
    "Tag",
    "TagType",
    "Value",
    "Write",
    "WritePolicy",
    "Yes",
    "collect_action",
    "command_group",
    "one_attempt",
    "only_reads",
    "receive_reply",
    "require_yes",
    "stable_id",
    "take",
    "together",
]
