"""The states that the network passes through if equipment switches early or late."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpcd.network.network import LinkSetting, LinkStates

SWITCH_TOLERANCE_S = 1800
"""How far from its expected time a pump or a valve may switch, with every limit still kept."""


@dataclass(frozen=True)
class ShiftedSwitch:
    """One event, with the links that switch near it as they are on the other side of that."""

    event: int
    links: dict[int, LinkSetting]


def shifted_switches(
    seconds: Sequence[int], states: Sequence[LinkStates], before: Mapping[int, LinkSetting]
) -> list[ShiftedSwitch]:
    """`seconds` and `states` are a run's events. `before` has the followed links, as last read.

    Links that switch at the same time, such as a duty pump and its standby, shift together.
    """
    found: dict[tuple[int, frozenset[int]], ShiftedSwitch] = {}
    ends = [*seconds[1:], seconds[-1] + 1]
    for switch, (at, now) in enumerate(zip(seconds, states, strict=True)):
        after = {k: LinkSetting(bool(now.closed[k]), float(now.setting[k])) for k in before}
        if switched := frozenset(k for k in before if before[k].closed != after[k].closed):
            for event, (start, end) in enumerate(zip(seconds, ends, strict=True)):
                if start < at + SWITCH_TOLERANCE_S and end > at - SWITCH_TOLERANCE_S:
                    other = after if event < switch else before
                    links = {link: other[link] for link in switched}
                    if any(states[event].closed[k] != one.closed for k, one in links.items()):
                        found[event, switched] = ShiftedSwitch(event, links)
        before = after
    return sorted(found.values(), key=lambda one: one.event)
