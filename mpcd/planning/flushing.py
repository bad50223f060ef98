"""When a plan may flush."""

from mpcd.arrays import Bools
from mpcd.model.timeline import cleaning_steps
from mpcd.records.conditions import Conditions
from mpcd.site.schema import Site


def flushing_steps(site: Site, conditions: Conditions, steps: int) -> Bools:
    """Mark the cleaning steps in which the conditions let flushing valves open."""
    allowed = cleaning_steps(site, conditions.start, steps) & (not conditions.no_flushing)
    for step, stopped in enumerate(conditions.no_flushing_steps[:steps]):
        allowed[step] &= not stopped
    return allowed
