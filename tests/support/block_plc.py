"""The simulated PLC's tags and switches, with the Structured Text block for its logic."""

from datetime import UTC, datetime

from mpcd.control.write.handover import GOOD
from mpcd.records import tags
from mpcd.records.actuators import build_schedule
from mpcd.simulation.plc import Plc, _misfit
from mpcd_adapters.opcua.points import locate
from mpcd_adapters.plc.structured_text import MISSED_BEATS, block_valves, function_block
from tests.support.structured_text import Block

LONGEST_TIMEOUT_S = 20 * 86400  # A TIME has 31 bits of milliseconds.


class BlockPlc(Plc):
    """Its server stores whatever has the right type. `edits` are made to the block's text."""

    edits = ()

    def __init__(self, site, in_force_m, heartbeat_timeout_s=None):
        super().__init__(site, in_force_m, heartbeat_timeout_s)
        beat_s = min(self._timeout_s, LONGEST_TIMEOUT_S) / MISSED_BEATS
        control = site.control.model_copy(update={"heartbeat_s": beat_s})
        text = function_block(site.model_copy(update={"control": control}))
        for old, new in self.edits:
            assert old in text, old
            text = text.replace(old, new)
        self.block, self._points, self._named = Block(text), locate(site), block_valves(site)
        self._variables = {name: name.replace(".", "_") for name in self.registers} | {
            valve.actuator.tag(part): f"{valve.name}_{part}"
            for valve in self._named
            for part in ("enabled", "schedule", "setpoint")
        }
        self._running_s, self._scanned = 0.0, None

    def write(self, name, value, now):
        if name not in self._writable:
            return "BadNotWritable"
        if fault := _misfit(self._writable[name], value):
            return fault
        self.registers[name] = value
        self.scan(now)
        return GOOD

    def scan(self, now):
        # On its first scan the block adopts the number that it finds, and takes no plan.
        block = self.block
        answered = self.registers.get(tags.ACKNOWLEDGED if self._scanned else tags.COMMIT)
        wired = {
            tag: v for tag, v in self._variables.items() if v in block and tag in self.registers
        }
        for tag, variable in wired.items():
            if tag in self._writable or tag.endswith(".enabled"):
                block[variable] = self._on_the_wire(tag, self.registers[tag])
        for valve in self._named:
            if valve.holds:
                tag, value = valve.actuator.tag("in_force"), self._in_force_m(valve.actuator.id)
                block[f"{valve.name}_in_force"] = self._on_the_wire(tag, value)
        if "now_utc" in block:
            block["now_utc"] = self.registers[tags.CLOCK] = int(self.own_time(now).timestamp())
        # A timer counts on, however the clock is set back.
        self._running_s += max((now - (self._scanned or now)).total_seconds(), 0)
        self._scanned = now
        block.settle(self._running_s)

        for tag, variable in wired.items():
            if isinstance(self.registers[tag], int):
                self.registers[tag] = block[variable]
            elif tag.endswith(".setpoint") and block[variable] == block["NO_SETPOINT"]:
                self.registers[tag] = self._points[tag].decode(float(block[variable]))
        self.remote = block["remote"]
        self._outputs = {
            valve.actuator: _plain(block[f"{valve.name}_command"])
            for valve in self._named
            if block[f"{valve.name}_driven"]
        }
        if self.registers.get(tags.ACKNOWLEDGED) != answered and not block["plan_refusal"]:
            self.accepted.append(self._active_plan())

    def _on_the_wire(self, tag, value):
        point = self._points[tag]
        if isinstance(value, tuple):
            return [self._on_the_wire(tag, item) for item in value]
        if not point.unit:
            return value
        wire = (value - point.datum_m) / point.scale
        return round(wire) if point.is_register else wire

    def _active_plan(self):
        start, step_s, expiry = (self.block[f"active_{n}"] for n in ("start", "step_s", "expiry"))
        steps = (expiry - start) // step_s
        plan, size = self.block["plans"][self.block["active_first"] :], self.block["STEPS"]
        series = {
            valve.actuator: tuple(map(_plain, plan[v * size :][:steps]))
            for v, valve in enumerate(self._named)
        }
        return build_schedule(datetime.fromtimestamp(start, UTC), step_s, steps, series)


def _plain(real):
    return round(float(real), 3)


def use_block(monkeypatch, *edits):
    """Give every simulated plant from now on the block, with each `(old, new)` edit made."""
    edited = type("EditedBlockPlc", (BlockPlc,), {"edits": edits})
    monkeypatch.setattr("mpcd.simulation.local.Plc", edited)
