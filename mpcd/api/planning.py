"""Plan one horizon."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from mpcd.api.inputs import SiteLike, Warn, inp_text, log_warning, read_site, read_start
from mpcd.errors import InputError
from mpcd.model.site_model import SiteModel, load_model
from mpcd.model.timeline import step_start, time_zero
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions
from mpcd.records.plan import Plan
from mpcd_adapters.files.sources import DateOrder, Hints, TablesLike, hints_of, sources_of


def plan(
    site: SiteLike,
    *,
    network: Any = None,
    conditions: Conditions | None = None,
    previous: Plan | None = None,
    forecast: "TablesLike | None" = None,
    start: datetime | str | None = None,
    date_order: DateOrder | None = None,
    good_quality: Iterable[object] | str = (),
    rename: Mapping[Any, str] | Iterable[str] = (),
    warn: Warn = log_warning,
) -> Plan:
    """Plan one horizon, and check the plan in EPANET.

    `site` is a site file's path, or its keys as a mapping. `network` is a wntr
    `WaterNetworkModel` to use in place of `network.inp`. `forecast` is a file or a table of zone
    demands and source heads; `conditions` gives the same as plain data. With neither, the plan
    follows the model's patterns from `start`, or else from its time zero. The solve starts warm
    from a `previous` plan.

    Workers are spawned, so a script calls this under `if __name__ == "__main__":`.
    """
    if conditions and (forecast is not None or start is not None):
        raise InputError("conditions hold a start and a forecast already. Give one or the other.")
    model = load_model(read_site(site, network), inp_text(network))
    hints = hints_of(date_order, good_quality, rename)
    conditions = conditions or read_conditions(model, start, forecast, hints, warn)
    with Planner(model) as planner:
        return planner.plan(conditions, previous.warm_start if previous else None)


def read_conditions(
    model: SiteModel,
    start: datetime | str | None,
    forecast: "TablesLike | None",
    hints: Hints,
    warn: Warn,
) -> Conditions:
    begins = None
    if start is not None:
        given = read_start(start)
        begins = step_start(model.site, given.replace(tzinfo=given.tzinfo or model.site.horizon.tz))
    warnings: list[str] = []
    if forecast is None:
        conditions = Conditions(begins or time_zero(model))
    else:
        from mpcd_adapters.files.forecast import read_forecast  # most plans need no file reader

        conditions, warnings = read_forecast(model, sources_of(forecast), begins, hints)
    for warning in (*model.warnings, *warnings):
        warn(warning)
    return conditions
