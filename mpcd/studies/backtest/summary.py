"""A study in words and rows, for the terminal and the report alike."""

from collections.abc import Iterator

from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE, TANK_LEVEL
from mpcd.reports.units import Unit, Units
from mpcd.studies.backtest.study import NAMES, Study

_LIMITS = {
    MIN_PRESSURE.key: "the minimum pressure",
    MAX_VELOCITY.key: "the velocity limit",
    MAX_RANGE.key: "the range limit",
    TANK_LEVEL.key: "the tanks' levels",
}
_SHORT = {
    MIN_PRESSURE.key: "pressure",
    MAX_VELOCITY.key: "velocity",
    MAX_RANGE.key: "range",
    TANK_LEVEL.key: "tanks",
}
_NOTABLE_M = 0.05  # of AZP


def table_rows(study: Study, units: Units) -> Iterator[list[str]]:
    pressure, volume, percent = units.pressure_unit, units.volume_unit, Unit("%")
    measures = [
        ("lost_m3_day", "Water lost ({}/day)", volume, 0),
        ("leakage_m3_day", "  by leakage", volume, 0),
        ("flushed_m3_day", "  by flushing", volume, 0),
        ("mean_azp_m", "Average zone pressure ({})", pressure, 1),
        ("cleaned_percent", "Pipe cleaned each day ({})", percent, 1),
        ("steps_under_percent", "Time under the minimum ({})", percent, 1),
        ("first_day_under_percent", "  on the first day", percent, 1),
        ("worse_percent", "  and worse than no control", percent, 1),
        ("worst_shortfall_m", "Worst shortfall ({})", pressure, 2),
        ("first_day_shortfall_m", "  on the first day", pressure, 2),
        ("widest_range_m", "Widest 24-hour range ({})", pressure, 1),
        ("fastest_m_s", "Highest velocity ({})", Unit("m/s"), 2),
        ("tank_fall_m", "Largest fall of a tank ({})", Unit("m"), 2),
        ("valve_travel_m_day", "Valve travel ({}/day)", pressure, 0),
    ]
    is_idle = {
        "tank_fall_m": not study.tanks,
        "worse_percent": not study.scores["no_control"].steps_under_percent,
    }
    for key, label, unit, decimals in measures:
        if not is_idle.get(key):
            values = (getattr(study.scores[name], key) for name in NAMES)
            yield [label.format(unit.name), *(unit.number(value, decimals) for value in values)]
    broken = (study.scores[name].breaches for name in NAMES)
    yield ["Limits broken", *(", ".join(_SHORT[key] for key in one) or "none" for one in broken)]


def net_water(study: Study, units: Units) -> str:
    ours, before, fixed = (study.scores[name] for name in ("mpcd", "no_control", "fixed"))

    def against(other_m3_day: float) -> str:
        saved = other_m3_day - ours.lost_m3_day
        return f"{units.volume(abs(saved), 0)} {'less' if saved >= 0 else 'more'}"

    is_poured_away = ours.leakage_m3_day < before.leakage_m3_day < ours.lost_m3_day
    remedy = " Flushing uses more than lower pressure saves; cleaning.budget_m3 limits it."
    return (
        f"With mpcd, leakage and flushing together take {units.volume(ours.lost_m3_day, 0)} a day:"
        f" {against(before.lost_m3_day)} than with no control, and {against(fixed.lost_m3_day)}"
        f" than with the best fixed setpoints.{remedy * is_poured_away}"
    )


def fixed_setpoints(study: Study, units: Units) -> str:
    choice = study.fixed
    valves = (f"{link} at {units.pressure(value, 1)}" for link, value in choice.setpoint_m.items())
    text = f"{', '.join(valves) or 'The site has no PCV'}."
    if choice.unmet:
        unmet = " or ".join(_LIMITS[limit] for limit in choice.unmet)
        text += f" None were found that keep {unmet}."
    if study.scores["fixed"].mean_azp_m > choice.least_azp_m + _NOTABLE_M:
        least = units.pressure(choice.least_azp_m, 1)
        text += f" Without limits on range and velocity, they could average {least}."
    return text
