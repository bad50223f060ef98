"""Hold links in a state for part of a run, against the model's own controls, rules and patterns."""

import math
from collections.abc import Callable, Mapping

from mpcd.network.codes import Count, Link, LinkKind, LinkState
from mpcd.network.epanet.toolkit import Project
from mpcd.network.network import LinkSetting

# A check valve has no status to set. With this loss coefficient it passes under 0.01 L/s.
_BLOCKING_LOSS = 1e13
_WITHOUT_SETTING = (LinkKind.PIPE, LinkKind.GPV)


class HeldLinks:
    """Call `hold` before each solve, since a rule may have moved a link since the last."""

    def __init__(self, project: Project) -> None:
        self._project = project
        self._release: dict[int, Callable[[], None]] = {}

    def hold(self, links: Mapping[int, LinkSetting]) -> None:
        """Have these links so, and put any others back as they were. Indexes are from 0."""
        project = self._project
        for link in self._release.keys() - links.keys():
            self._release.pop(link)()
        for link, wanted in links.items():
            index = link + 1
            kind = project.integer("getlinktype", index)
            if link not in self._release:
                self._release[link] = self._take_over(index, kind)
            if kind == LinkKind.CHECK_VALVE:
                project.call("setlinkvalue", index, Link.MINOR_LOSS, _BLOCKING_LOSS)
            elif wanted.closed or kind in _WITHOUT_SETTING or math.isnan(wanted.setting):
                project.call("setlinkvalue", index, Link.STATUS, float(not wanted.closed))
            else:
                project.call("setlinkvalue", index, Link.SETTING, float(wanted.setting))

    def _take_over(self, link: int, kind: int) -> Callable[[], None]:
        """Stop the link's controls and pattern, and return what undoes that and the hold."""
        project = self._project

        def now(code: Link) -> float:
            return project.number("getlinkvalue", link, code)

        if kind == LinkKind.CHECK_VALVE:
            values = {Link.MINOR_LOSS: now(Link.MINOR_LOSS)}
        elif kind == LinkKind.PUMP:
            speed = now(Link.SETTING) * (now(Link.STATE) != LinkState.CLOSED)
            values = {Link.SETTING: speed, Link.PATTERN: now(Link.PATTERN)}
            project.call("setlinkvalue", link, Link.PATTERN, 0.0)
        elif kind not in _WITHOUT_SETTING and now(Link.SETTING):
            values = {Link.SETTING: now(Link.SETTING)}
        else:
            values = {Link.STATUS: float(now(Link.STATE) != LinkState.CLOSED)}
        controls = [
            control
            for control in project.indexes(Count.CONTROLS)
            if project.get("getcontrol", "iidid", control)[1] == link
            and project.integer("getcontrolenabled", control)
        ]
        for control in controls:
            project.call("setcontrolenabled", control, 0)

        def release() -> None:
            for code, value in values.items():
                project.call("setlinkvalue", link, code, value)
            for control in controls:
                project.call("setcontrolenabled", control, 1)

        return release
