"""What the guard tells the control room."""

from datetime import datetime, timedelta

from mpcd.control.guard.setup import GuardSetup
from mpcd.records import alarms
from mpcd.records.field import GuardHold
from mpcd.records.run import Alarm

_ALARM_LINGERS = timedelta(minutes=10)
_EASES_WITHIN = timedelta(hours=6)  # long enough to come down by 24 m


def hold_alarm(
    setup: GuardSetup, hold: GuardHold, problem: str | None, now: datetime
) -> Alarm | None:
    """`problem` is why the valves are not at the floors, if they are not."""
    since_low = abs(now - hold.low_at)
    if hold.state == "released":
        return None
    if hold.is_short or since_low < _ALARM_LINGERS or problem:
        message = act_sentence(setup, hold)
    elif since_low >= _EASES_WITHIN:
        message = (
            f"The guard still holds {', '.join(hold.lift_m)} up, since {hold.logger} or another "
            f"junction that they feed has shown too little room, or no fresh reading."
        )
    else:
        return None
    unwritten = f" The valves have not been raised, since {problem}." if problem else ""
    return Alarm(alarms.GUARD_ACTIVE, message + unwritten, hold.logger)


def act_sentence(setup: GuardSetup, hold: GuardHold) -> str:
    cause = f"The logger at {hold.logger} read {hold.reading_m:.1f} m"
    doubt = " It did not rise with the valves, so it may be faulty." * hold.unresponsive
    if hold.logger not in setup.minimum_m:
        cause, doubt = f"A fault left {hold.logger} about {-hold.reading_m:.1f} m short", ""
    how_far = " as far as it may" * (hold.state == "at_ceiling")
    return f"{cause}, so the guard raised {', '.join(hold.lift_m)}{how_far}.{doubt}"
