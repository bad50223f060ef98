"""The PLC of a trial, written from the manual's account of the schedule handover."""

import struct
import zlib
from typing import Any

Table = dict[str, Any]
HEARTBEAT_S = 300


class Plc:
    """The plant's side of the schedule handover. `tags` is its memory, which the server exposes."""

    def __init__(self, site: Table, own: dict[str, float]) -> None:
        self.site, self.own = site, own
        self.valves = [f"pcv.{v['link']}" for v in site["pcv"]]
        self.valves += [f"afv.{v['node']}" for v in site.get("afv", [])]
        self.tags: Table = {"heartbeat": 0, "alarm": False}
        for word in (
            "start",
            "expiry",
            "step_s",
            "checksum",
            "commit",
            "acknowledged",
            "refusal",
            "active",
        ):
            self.tags[f"plan.{word}"] = 0
        for valve in self.valves:
            self.tags |= {
                f"{valve}.enabled": True,
                f"{valve}.in_force": 0.0,
                f"{valve}.setpoint": 0.0,
            }
            self.tags[f"{valve}.schedule"] = [0.0] * site["horizon"]["steps"]
        self.plan: Table | None = None
        self.beat, self.beat_time, self.commits, self.refusals = 0, 0.0, 0, 0

    def scan(self, now: float) -> None:
        tags = self.tags
        if tags["heartbeat"] != self.beat:
            self.beat, self.beat_time = tags["heartbeat"], now
        if tags["plan.commit"] != tags["plan.acknowledged"]:
            self.commits += 1
            tags["plan.refusal"] = self._refusal(now)
            self.refusals += bool(tags["plan.refusal"])
            if not tags["plan.refusal"]:
                self.plan, tags["plan.active"] = dict(tags), tags["plan.checksum"]
                self.beat = tags["heartbeat"] = tags["heartbeat"] or 1
                self.beat_time = now
            tags["plan.acknowledged"] = tags["plan.commit"]
        late = now - self.beat_time > 3 * HEARTBEAT_S
        if self.plan and (late or not self.beat or now >= self.plan["plan.expiry"]):
            self.plan, tags["plan.active"] = None, 0

    def _refusal(self, now: float) -> int:
        start, step_s, expiry = (
            self.tags[f"plan.{word}"] for word in ("start", "step_s", "expiry")
        )
        if step_s <= 0 or (expiry - start) % step_s or expiry <= now or start > now + 300:
            return 2
        steps = (expiry - start) // step_s
        values = [x for valve in self.valves for x in self.tags[f"{valve}.schedule"][:steps]]
        words = [start, step_s, expiry, *(round(1000 * x) & 0xFFFFFFFF for x in values)]
        checksum = zlib.crc32(struct.pack(f"<{len(words)}I", *words)) & 0x7FFFFFFF or 1
        return 0 if checksum == self.tags["plan.checksum"] else 1

    def outputs(self, now: float) -> tuple[dict[str, float], dict[str, float]]:
        if not (plan := self.plan):
            return self.own, {v["node"]: 0.0 for v in self.site.get("afv", [])}
        step = max(int(now - plan["plan.start"]) // plan["plan.step_s"], 0)
        values = {valve: plan[f"{valve}.schedule"][step] for valve in self.valves}
        pcvs, afvs = (
            {v[4:]: x for v, x in values.items() if v[:3] == kind} for kind in ("pcv", "afv")
        )
        return pcvs, afvs
