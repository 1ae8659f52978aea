"""The simulated devices, each of which writes down what it does.

Every device counts. Its tag `count` runs through a range that is its own, and `twin` is the negative of that, so a
value that ends up under another tag or device is one that it never had. The gateway calculates `copy` from `twin`.
"""

import itertools
import time
from datetime import UTC, datetime

from gateway.protocols.bsap.alarms.messages import Kind
from gateway.protocols.bsap.routing import DEFAULT_TABLE
from gateway.protocols.iso10368.address import Address
from gateway.sim.bsap.alarms import AlarmSystem
from gateway.sim.bsap.archives import ArchiveFile, Archives
from gateway.sim.bsap.audit import AuditTrail
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.rbe import RbeTask
from gateway.sim.bsap.signals import Signal
from gateway.sim.cooper2179.rtu import Rtu
from gateway.sim.iso10368.controller import Controller
from gateway.sim.iso10368.rcd import Rcd
from gateway.sim.iso10368.reefer import HOUR, Reefer
from tests.campaign.evidence import Act, Log

RANGE = 3000
"""Ten of these fit in a signed word."""
CAPACITY = 200
"""A node's files wrap after ten minutes."""
TAGS = {"count": 40001, "twin": 40003, "copy": 40005}
SETTING_REGISTER = 40007


class Device:
    """`unit` is its Modbus unit. Whatever is `below` it is out of reach while it is dead."""

    steps_an_event = 6

    def __init__(self, evidence, name, unit):
        self.name, self.unit = name, unit
        self.below = []
        self.value = unit * RANGE
        self._evidence = evidence
        self._steps = 0

    def step(self):
        """Takes the next value."""
        self._steps += 1
        self.value = self.unit * RANGE + self._steps % RANGE
        for tag, value in (("count", self.value), ("twin", -self.value), ("copy", self.value)):
            self._evidence.values[self.name, tag].append((time.monotonic(), value))

    def _log(self, name, *key, **traits):
        log = self._evidence.logs[self.name, name] = Log(key, **traits)
        return log.entries

    def _acted(self, tag, value):
        self._evidence.acts.append(Act(self.name, (tag, value), time.monotonic()))

    def _keys(self, count, twin, *writable, **keys):
        origins = {"source": count}, {"source": twin}, {"calc": "-twin"}
        tags = [
            {"name": name, **origin, "register": register, "format": "float32"}
            for (name, register), origin in zip(TAGS.items(), origins, strict=True)
        ]
        tags += [{"writable": True, **tag} for tag in writable]
        alarms = [{"name": "round_number", "when": "count % 100 < 10", "delay": "1s"}]
        return {"name": self.name, "modbus_unit": self.unit, "tags": tags, "alarms": alarms, **keys}


class Meter(Device):
    """A BSAP node. An event is an alarm or its return to normal, an audit record and an archive record."""

    def __init__(self, evidence, name, unit, master=None, *, immediate=True, rbe=False, delete=False):
        super().__init__(evidence, name, unit)
        self._rbe, self._delete = rbe, delete
        self._stamps = set()
        self._count, self._twin, self._event = (Signal(name, 0.0) for name in ("COUNT..", "TWIN..", "EVENT.."))
        self.node = Node(unit, [self._count, self._twin, self._event, Signal("SETTING..", 0.0)], immediate=immediate)
        self.node.table = DEFAULT_TABLE
        if master:
            master.node.attach(self.node)
            master.below.append(self)
        self.alarm_system = AlarmSystem(self.node, master and master.alarm_system)
        self.alarm_system.watch(self._event, {Kind.HIGH: 0.0})
        self._trail = AuditTrail(self.node, CAPACITY)
        self._file = ArchiveFile(self.node, 1, "EVENTS", [self._event], capacity=CAPACITY)
        Archives(self.node, [self._file])
        if rbe:
            RbeTask(self.node)
        self._change, self.node.access.change = self.node.access.change, self._write
        self._alarms = self._log("EVENT..:high", "value", are_alarms=True)
        self._audit = self._log("audit", "sequence")
        self._archive = self._log("archive", "sequence")
        self.orders = (("setting", SETTING_REGISTER, float(number)) for number in itertools.count(1))

    @property
    def keys(self):
        logs = [
            {"name": "audit", "source": "audit", "interval": "3s", "delete": self._delete},
            {"name": "archive", "source": "archive:1", "interval": "3s"},
        ]
        setting = {"name": "setting", "source": "SETTING..", "type": "float", "register": SETTING_REGISTER}
        address = "/".join(map(str, self.node.path))
        return self._keys("COUNT..", "TWIN..", setting, protocol="bsap", address=address, rbe=self._rbe, logs=logs)

    def step(self):
        super().step()
        self._count.value, self._twin.value = float(self.value), float(-self.value)

    def make_event(self, now):
        # The node follows the gateway's clock back, and its regular events would then hit the very same stamps.
        if (stamp := self.node.clock(now).encode()) in self._stamps:
            return
        self._stamps.add(stamp)
        number = len(self._alarms) + 1
        value = self._event.value = float(number if number % 2 else -number)
        self.alarm_system.advance(now)
        self._trail.record_change(self._event, 0.0, now)
        self._file.store(now)
        self._alarms.append({"value": value, "active": value > 0})
        self._audit.append({"sequence": self._trail.sequence, "new": value})
        self._archive.append({"sequence": self._file.sequence, "EVENT..": value})

    def reset(self, now):
        self.node.restart(now)
        self._audit.append({"sequence": self._trail.sequence})

    def set_dead(self, dead):
        self.node.alive = not dead

    def _write(self, signal, change, security):
        self._acted("setting", change.operand)
        return self._change(signal, change, security)


class Recloser(Device):
    """A Cooper 2179 control. An event is a history record."""

    CONTROLS = 32

    def __init__(self, evidence, name, unit):
        super().__init__(evidence, name, unit)
        self.rtu = Rtu(1000 + unit)
        self.rtu.controls = set(range(self.CONTROLS))
        self._answer, self.rtu.answer = self.rtu.answer, self._obey
        self._history = self._log("history", "value1")
        orders = [(f"control{point}", 1 + point, close) for close in (True, False) for point in range(self.CONTROLS)]
        self.orders = itertools.cycle(orders)

    @property
    def keys(self):
        controls = (
            {"name": f"control{point}", "source": f"control:{point:02X}", "register": 1 + point}
            for point in range(self.CONTROLS)
        )
        keys = {"protocol": "cooper2179", "address": self.rtu.address, "sync_time": "1m"}
        keys["logs"] = [{"name": "history", "source": "history:1", "interval": "3s"}]
        return self._keys("analog:82", "float:00", *controls, tables=[{"points": ["analog:82"]}], **keys)

    def step(self):
        super().step()
        self.rtu.words[0x82], self.rtu.floats[0] = self.value, float(-self.value)

    def make_event(self, now):
        number = len(self._history) + 1
        self.rtu.log(1, 1, (number, self.value), now)
        self._history.append({"value1": number, "value2": self.value})

    def reset(self, now):
        self.rtu.restart()

    def set_dead(self, dead):
        self.rtu.dead = dead

    def _obey(self, request, now):
        reply = self._answer(request, now)
        while self.rtu.unreported:
            operation = self.rtu.unreported.popleft()
            self._acted(f"control{operation.point}", operation.close)
        return reply


class Container(Device):
    """An ISO 10368 reefer. An event is half an hour of its voyage: a logged reading that raises or clears an alarm."""

    ALARM = "low_oil_pressure"
    steps_an_event = 12

    def __init__(self, evidence, name, unit, yard, rate):
        super().__init__(evidence, name, unit)
        self._yard = yard
        self._time = time.time() // HOUR * HOUR
        reefer = self._reefer = Reefer(name, self._time, ring_size=1024, interval=30)
        self._catch_up, reefer.catch_up = reefer.catch_up, lambda now: None
        reefer.air = lambda now: (self.value / 100, -self.value / 100)
        controller = Controller(reefer)
        self._answer, controller.answer = controller.answer, self._obey
        self._acts = controller.acted
        self._rcd = Rcd(Address(rate, name), controller)
        yard.rcds.append(self._rcd)
        self._alarms = self._log(self.ALARM, "time", are_alarms=True)
        self._trip = self._log("trip", "kind", "time", tolerance=0.5)
        self._trip.append({"kind": "header", "time": self._stamp, "container": name})
        self._note_reading()
        cargo = round(reefer.set_point * 100)
        self.orders = itertools.cycle(("set_point", SETTING_REGISTER, (cargo + step) / 100) for step in range(100))

    @property
    def keys(self):
        set_point = {"name": "set_point", "source": "set_point", "register": SETTING_REGISTER}
        return self._keys("quick_status:0:int16", "quick_status:2:int16", set_point)

    def make_event(self, now):
        self._time += HOUR / 2
        self._reefer.alarms ^= {self.ALARM}
        self._catch_up(self._time)
        self._alarms.append({"time": self._stamp, "active": self.ALARM in self._reefer.alarms})
        self._note_reading()

    def reset(self, now):
        self._rcd.power_up()
        self._yard.reset(now)

    def set_dead(self, dead):
        (self._yard.unplug if dead else self._yard.plug_again)(self._rcd)

    @property
    def _stamp(self):
        return f"{datetime.fromtimestamp(self._time, UTC):%Y-%m-%dT%H:%M:%S}.000Z"

    def _note_reading(self):
        temperature = self._reefer.logger.ledger[-1].control_temperature
        self._trip.append({"kind": "reading", "time": self._stamp, "control_temperature": temperature})

    def _obey(self, command, now):
        reply = self._answer(command, now)
        while self._acts:
            self._acts.popleft()
            self._acted("set_point", round(self._reefer.set_point, 2))
        return reply
