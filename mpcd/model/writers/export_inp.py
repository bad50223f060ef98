"""A model or a plan as an INP file."""

from mpcd.model.epanet_scenario import open_scenario
from mpcd.model.site_model import SiteModel, open_as_it_stands
from mpcd.network.epanet.portable_inp import portable_inp
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule


def export_inp(
    model: SiteModel, conditions: Conditions | None = None, schedule: Schedule | None = None
) -> str:
    """Return the model in its own units; given conditions, the horizon that begins with them."""
    if conditions is None:
        with open_as_it_stands(model.site, model.inp) as project:
            return portable_inp(project, model.inp)
    steps = schedule.steps if schedule else model.site.horizon.steps
    with open_scenario(model, conditions, schedule, steps) as project:
        return portable_inp(project, model.inp)
