"""Keep links shut for part of a run, against the model's own controls, rules and patterns."""

from collections.abc import Callable, Collection

from mpcd.network.codes import Count, Link, LinkKind, LinkState
from mpcd.network.epanet.toolkit import Project

# A check valve has no status to set. With this loss coefficient it passes under 0.01 L/s.
_BLOCKING_LOSS = 1e13


class ShutLinks:
    """Call `hold` before each solve, since a rule may have opened a link since the last."""

    def __init__(self, project: Project) -> None:
        self._project = project
        self._reopen: dict[int, Callable[[], None]] = {}

    def hold(self, links: Collection[int]) -> None:
        """Have these links shut, and put any others back as they were."""
        project = self._project
        for link in self._reopen.keys() - set(links):
            self._reopen.pop(link)()
        for link in links:
            kind = project.integer("getlinktype", link)
            if link not in self._reopen:
                self._reopen[link] = self._take_over(link, kind)
            if kind == LinkKind.CHECK_VALVE:
                project.call("setlinkvalue", link, Link.MINOR_LOSS, _BLOCKING_LOSS)
            else:
                project.call("setlinkvalue", link, Link.STATUS, 0.0)

    def _take_over(self, link: int, kind: int) -> Callable[[], None]:
        """Stop the link's controls and pattern, and return what undoes that and the shutting."""
        project = self._project

        def now(code: Link) -> float:
            return project.number("getlinkvalue", link, code)

        if kind == LinkKind.CHECK_VALVE:
            values = {Link.MINOR_LOSS: now(Link.MINOR_LOSS)}
        elif kind == LinkKind.PUMP:
            speed = now(Link.SETTING) * (now(Link.STATE) != LinkState.CLOSED)
            values = {Link.SETTING: speed, Link.PATTERN: now(Link.PATTERN)}
            project.call("setlinkvalue", link, Link.PATTERN, 0.0)
        elif kind not in (LinkKind.PIPE, LinkKind.GPV) and now(Link.SETTING):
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

        def reopen() -> None:
            for code, value in values.items():
                project.call("setlinkvalue", link, code, value)
            for control in controls:
                project.call("setcontrolenabled", control, 1)

        return reopen
