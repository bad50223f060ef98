"""All that can happen in a story. To add a kind, write one function under `@kind`.

A kind takes the world, and one element and one size, which are drawn from its choices. It begins
its trouble, and returns a function that ends it, or None.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta

from mpcd.records import tags
from mpcd.records.operation.overrides import TimedOverride


@dataclass(frozen=True)
class Kind:
    begin: Callable
    elements: Callable
    """Lists the choices, given the site's layout. With none, the kind does not happen there."""
    sizes: tuple
    weight: float


KINDS = {}
_NOTICE = timedelta(hours=1)


def kind(elements=lambda layout: [None], sizes=(None,), weight=1.0):
    def register(begin):
        KINDS[begin.__name__] = Kind(begin, elements, sizes, weight)
        return begin

    return register


def loggers(layout):
    return list(layout.feeders)


def valves(layout):
    return list(layout.own_m)


def hosts(layout):
    return ["in charge", "standby"] if layout.has_standby else ["in charge"]


def _in_the_network(world, trouble, element, size=None):
    world.field.trouble(trouble, element, size)
    return lambda: world.field.mend(trouble, element)


def _misreading(world, logger, shown):
    tag = tags.logger_pressure(logger)
    world.field.misread[tag] = shown
    return lambda: world.field.misread.pop(tag, None)


def _for_a_while(world, *troubles):
    world.troubles.update(troubles)
    return lambda: world.troubles.subtract(troubles)


def _override(world, kind, element, pressure_m, *, notice=timedelta(0), flow_l_s=None):
    if world.troubles["database"]:
        return None
    stored, now = world.database.overrides, world.now
    key, end = f"{kind}-{len(stored)}", now + timedelta(hours=8)
    stored[key] = TimedOverride(
        key, "story", kind, element, pressure_m, now + notice, end, "", "", now, flow_l_s=flow_l_s
    )
    return lambda: stored.update({key: replace(stored[key], cancelled=world.now)})


def _works(world, kind, trouble, element, flow_l_s=None):
    """Announce works for an hour from now, and have the crew do them until they are called off."""
    if not (call_off := _override(world, kind, element, None, notice=_NOTICE, flow_l_s=flow_l_s)):
        return None
    world.field.trouble(trouble, element, flow_l_s, after_hours=_NOTICE / timedelta(hours=1))
    return lambda: (call_off(), world.field.mend(trouble, element))


# In the network


@kind(lambda layout: layout.customers, (3, 6, 10, 16), weight=3)
def burst(world, junction, flow_l_s):
    return _in_the_network(world, "burst", junction, flow_l_s)


@kind(lambda layout: layout.loop_pipes)
def shut_pipe(world, pipe, _):
    return _in_the_network(world, "closed_link", pipe)


@kind(valves, (2.3, 4, 8))
def valve_droops(world, link, shortfall_m):
    return _in_the_network(world, "valve_droop", link, shortfall_m)


@kind(valves)
def valve_sticks(world, link, _):
    return _in_the_network(world, "valve_stuck", link)


@kind(lambda layout: layout.pumps, weight=3)
def pump_trips(world, link, _):
    return _in_the_network(world, "pump_trip", link)


@kind(lambda layout: layout.boundary_valves, (None, 2000, 50000), weight=2)
def boundary_moves(world, link, loss_coefficient):
    trouble = "valve_moved" if loss_coefficient else "closed_link"
    return _in_the_network(world, trouble, link, loss_coefficient)


@kind(lambda layout: ["pump.*"] * bool(layout.pumps) + ["tank.*"] * ("tank" in layout.table))
def equipment_tag_goes_bad(world, tag, _):
    return _in_the_network(world, "tag_bad", tag)


# In the sensors


@kind(loggers, (-6, -2.3, 3))
def logger_is_off(world, logger, offset_m):
    return _in_the_network(world, "logger_offset", logger, offset_m)


@kind(loggers, (0.0, 13.0, 14.6))
def logger_sticks(world, logger, value_m):
    return _misreading(world, logger, lambda true_m, now: value_m)


@kind(loggers, (1, 2))
def logger_flickers(world, logger, ticks):
    def shown(true_m, now):
        return 0.0 if now.timestamp() // (ticks * world.tick.seconds) % 2 else true_m

    return _misreading(world, logger, shown)


@kind(lambda layout: [*map(tags.logger_pressure, layout.feeders), "logger.*"])
def logger_goes_bad(world, tag, _):
    return _in_the_network(world, "tag_bad", tag)


@kind(lambda layout: [*map(tags.logger_pressure, layout.feeders), "logger.*"])
def logger_goes_silent(world, tag, _):
    return _in_the_network(world, "tag_silent", tag)


@kind(lambda layout: ["zone.*", "meter.*"], weight=0.5)
def input_goes_bad(world, tag, _):
    return _in_the_network(world, "tag_bad", tag)


# At the PLC and on the way to it


@kind(valves, weight=0.5)
def valve_tag_goes_bad(world, link, _):
    mend = _in_the_network(world, "tag_bad", tags.pcv(link, "in_force"))
    end = _for_a_while(world, "writes")
    return lambda: (mend(), end())


@kind(valves, weight=0.5)
def valve_is_disabled(world, link, _):
    world.field.plc.enable(tags.pcv(link, "enabled"), False)
    return lambda: world.field.plc.enable(tags.pcv(link, "enabled"), True)


@kind(lambda layout: [tags.COMMIT, tags.pcv("VA", "setpoint")], weight=0.5)
def write_is_refused(world, tag, _):
    world.field.refused.add(tag)
    end = _for_a_while(world, "writes")
    return lambda: (world.field.refused.discard(tag), end())


@kind(weight=1.5)
def link_is_lost(world, *_):
    return _for_a_while(world, "link", "writes")


# In the daemon and its services


@kind(lambda layout: ["fails", "fails", "is slow", "hangs"], weight=1.5)
def solver(world, how, _):
    return _for_a_while(world, f"solver {how}")


@kind(weight=1.5)
def database_is_lost(world, *_):
    world.database.lock_holder = None
    return _for_a_while(world, "database")


@kind(hosts, weight=1.5)
def reload(world, which, _):
    if process := world.process(which):
        process.daemon.reload()


@kind(hosts, weight=1.5)
def stop(world, which, _):
    """systemd starts it again at the next tick."""
    if process := world.process(which):
        process.stop()


@kind(hosts)
def kill(world, which, _):
    if process := world.process(which):
        process.kill()


@kind(hosts, weight=0.5)
def host_is_down(world, which, _):
    if process := world.process(which):
        process.kill()
        return _for_a_while(world, process.host)
    return None


# In the control room


@kind(lambda layout: [zone["name"] for zone in layout.table["zone"]], (20, 40, 90))
def operator_raises(world, zone, pressure_m):
    return _override(world, "raise", zone, pressure_m)


@kind(valves, (12, 28, 34))
def operator_holds(world, link, pressure_m):
    return _override(world, "hold", link, pressure_m)


@kind(lambda layout: [None] * len(layout.table["afv"]))
def operator_stops_flushing(world, *_):
    return _override(world, "stop-flushing", None, None)


@kind(lambda layout: list(map(tags.logger_pressure, layout.feeders)), weight=0.5)
def operator_sets_aside(world, tag, _):
    return _override(world, "out-of-service", tag, None)


@kind(lambda layout: layout.customers, (2, 5), weight=0.5)
def operator_announces_a_draw(world, junction, flow_l_s):
    return _works(world, "draw", "burst", junction, flow_l_s)


@kind(lambda layout: layout.loop_pipes, weight=0.5)
def operator_announces_a_shut_pipe(world, pipe, _):
    return _works(world, "shut", "closed_link", pipe)


@kind(
    lambda layout: [zone["name"] for zone in layout.table["zone"]], ("not-a-burst", "repaired"), 0.5
)
def operator_answers(world, zone, answer):
    """Rightly or wrongly."""
    return _override(world, answer, zone, None)
