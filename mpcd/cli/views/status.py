"""A site's status, for a terminal: the plant first, then the plan."""

from collections.abc import Sequence

from mpcd.cli.views.operation import print_guard_acts, print_open_alarms, print_overrides
from mpcd.cli.views.terminal import heading, say, styled, table
from mpcd.reports.formatting import relative_text, time_text
from mpcd.reports.operation.alarms import ListedAlarm
from mpcd.reports.operation.valves import valve_lines
from mpcd.reports.status import Status
from mpcd.reports.supply import suspect_text

_SUPPLY_STYLES = {"low": "bold red", "marginal": "bold yellow", "unknown": "bold yellow"}
_MOST_GUARD_ACTS = 5


def print_status(status: Status, attention: Sequence[Sequence[ListedAlarm]]) -> None:
    _print_answer(status)
    if status.state == "never_run":
        return
    zone, units = status.zone, status.units
    _print_valves(status)
    for text in status.pressure_costs:
        say(text)
    title = "Open alarms" if status.alive else "Alarms when last heard"
    print_open_alarms(title, status.alarms, units)
    if missed := sum(all(alarm.cleared for alarm in group) for group in attention):
        say()
        say(f"Cleared, and not acknowledged: {missed}. See `mpcd alarms --unacknowledged`.")
    if status.overrides:
        heading("Overrides")
        print_overrides(status.overrides, {status.site: status})
    if status.field:
        print_guard_acts(
            "The guard's last acts", status.field.guard[-_MOST_GUARD_ACTS:], zone, units
        )
    if status.findings:
        heading("For the modeller")
        for finding in status.findings:
            say(units.sentence(finding.message))
    say()
    table(None, _facts(status).items())


def _print_answer(status: Status) -> None:
    supply, site = status.supply, f"{status.site}: "
    if supply.state != "not_measured":
        headline = styled(f"{site}{supply.headline}.", _SUPPLY_STYLES.get(supply.state, "bold"))
        say(headline + styled(f" {supply.sentence(status.units)}"))
        site = ""
    style = "bold red" if not status.ready else "bold yellow" if status.alarms else "bold"
    say(styled(f"{site}{status.headline}.", style) + styled(f" {status.detail}"))
    for problem in status.problems:
        say(problem, "red")
    for suspect in status.suspects:
        say(f"Suspected: {suspect_text(suspect, status.units)}.", "yellow")


def _print_valves(status: Status) -> None:
    if lines := valve_lines(status):
        unapplied = status.plan and status.state != "in_control"
        heading("Valves (the plan is not known to be applied)" if unapplied else "Valves")
        table(
            ("Valve", ">Real", ">Planned", "Held by", "Next", "Why"),
            (
                (
                    *(line.label, styled(line.real, "yellow" if line.differs else "")),
                    *(line.planned, line.holder, line.next, line.reason),
                )
                for line in lines
            ),
        )


def _facts(status: Status) -> dict[str, str]:
    zone, now, last = status.zone, status.time, status.last_run
    rows = {"Mode": status.mode or "", "Time": time_text(now, zone), "Last run": "none"}
    if last:
        when = f"{time_text(last.started, zone)} ({relative_text(last.started, now)})"
        rows["Last run"] = f"{when}, {last.outcome}, id {last.id}"
        rows[""] = status.units.sentence(last.summary)
    rows["Next run"] = "unknown" if status.state == "silent" else "none is due"
    if due := status.next_run:
        rows["Next run"] = f"{time_text(due, zone)} ({relative_text(due, now)})"
    rows["Plan"] = "none is in force"
    if status.plan:
        maker = f", from run {status.plan_run.id}" if status.plan_run else ""
        rows["Plan"] = f"until {time_text(status.plan.end, zone)}{maker}"
    if not status.alarms:
        rows["Alarms"] = "none open" if status.alive else "unknown"
    return rows
