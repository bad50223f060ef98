"""What a hindcast has learned, as a file that a new site starts from."""

from dataclasses import dataclass

from pydantic import TypeAdapter, ValidationError

from mpcd.errors import InputError
from mpcd.feedback.demand.own_forecast import learn_demands
from mpcd.feedback.estimator import FeedbackState
from mpcd.feedback.past import most_telling, read_tags, usable
from mpcd.files import read_text
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Observation
from mpcd.records.learned import Learned

_KEPT_READINGS = 12  # one for every two hours of the last day


@dataclass(frozen=True)
class _StartFile:
    zones: tuple[str, ...]
    learned: Learned
    readings: tuple[Observation, ...]


def start_file_text(model: SiteModel, known: FeedbackState) -> str:
    """Keep the demands and the readings that correct the model. Faults must be found again."""
    last = learn_demands(model, known.learned, None)
    learned = Learned(
        forecasts=last.forecasts,
        drifts=last.drifts,
        sensor_errors=last.sensor_errors,
        corrections=last.corrections,
        margin_factor=last.margin_factor,
        findings=last.findings,
        last_used=last.last_used,
    )
    sound = [seen for seen in known.past if read_tags(seen) and not seen.suspects]
    kept = _StartFile(tuple(model.zones), learned, tuple(most_telling(sound, _KEPT_READINGS)))
    return TypeAdapter(_StartFile).dump_json(kept).decode()


def first_knowledge(model: SiteModel) -> FeedbackState:
    """Return what the daemon knows before its first reading, if its log has no run."""
    site = model.site
    if not (site.feedback.start_from and site.learns):
        return FeedbackState()
    path, remedy = site.resolve(site.feedback.start_from), "Write it with mpcd hindcast --learned."
    try:
        kept = TypeAdapter(_StartFile).validate_json(read_text(path, "feedback.start_from file"))
    except ValidationError:
        raise InputError(f"{path}: this is not what a hindcast has learned. {remedy}") from None
    if set(kept.zones) != set(model.zones) or len(usable(model, kept.readings)) < len(
        kept.readings
    ):
        raise InputError(f"{path}: it is for other zones, valves or sources. {remedy}")
    return FeedbackState(kept.learned, earlier=kept.readings)
