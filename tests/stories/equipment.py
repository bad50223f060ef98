"""The promises of docs/equipment.md, checked at every tick."""

from datetime import timedelta

from mpcd.records import alarms

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
_HEARD_WITHIN = 30 * MINUTE  # the slowest meter's interval


class EquipmentChecker:
    """`lasted(key, holds)` says how long something has held, and `fail` notes a broken rule."""

    def __init__(self, world, lasted, fail):
        self._world, self._lasted, self._fail = world, lasted, fail
        self._troubled_at, self._seen_running = {}, None

    def check(self, session):
        world, layout = self._world, self._world.layout
        active = world.field.simulation.troubles.active
        self._troubled_at |= {trouble.element: world.now for trouble in active}
        found = session.controller.alarms if session else ()
        named = {alarm.place for alarm in found if alarm.code == alarms.EQUIPMENT_UNEXPECTED}
        planned = session and session.latest.conditions
        hears = bool(planned) and not (world.troubles["link"] or world.troubles["solver hangs"])
        hears &= not any(trouble.kind == "tag_bad" for trouble in active)
        within = _HEARD_WITHIN + 10 * MINUTE + 3 * world.tick

        # A valve that has only a meter may be named for what a burst behind it draws.
        for link in named - (set(layout.boundary_valves) & set(layout.metered_only)):
            is_idle = world.now - self._troubled_at.get(link, world.now - 2 * HOUR) > HOUR
            if self._lasted(("named", link), hears and is_idle) > within:
                self._fail("5 false equipment alarm", f"{link} is named, and nothing moved it")

        tripped = any(one.kind == "pump_trip" and one.element == "WELL" for one in active)
        state = planned and planned.equipment.get("WELL")
        is_stale = hears and tripped and bool(state and state.is_open)
        if self._lasted("trip not planned for", is_stale) > within:
            self._fail("2 trip", "WELL has tripped, and the last plan has it running")
        # A daemon that has never seen it run cannot know that it should.
        if not tripped:
            self._seen_running = session if hears and state and state.is_open else None
        is_silent = hears and tripped and session is self._seen_running and "WELL" not in named
        if self._lasted("trip not named", is_silent) > within:
            self._fail("5 trip", "WELL has tripped, and no alarm names it")

        for one in world.database.overrides.values():
            if one.kind in ("draw", "shut") and one.in_force(world.now) and planned:
                series = (planned.draw_l_s if one.kind == "draw" else planned.links_shut).get(
                    one.element, ()
                )
                missed = hears and not world.troubles["database"] and not any(series)
                if self._lasted(("works", one.id), missed) > within:
                    self._fail("5 works", f"{one.id} is under way, and the last plan leaves it out")
