"""The readings that show an event, as sentences."""

import numpy as np

from mpcd.feedback.events.reading import FieldReading, state_layout
from mpcd.feedback.events.watch import EventWatch
from mpcd.records.operation.readings import sensor_name

_LISTED = 3
_NOTABLE_SIGMAS = 1.0


def describe_evidence(watch: EventWatch, reading: FieldReading, row: int) -> tuple[str, ...]:
    """Compare the channels that a hypothesis moves most with what they would read without it."""
    linear, model = watch.linear, reading.model
    if linear is None or watch.added is None:
        return ()
    channels, demand = linear.channels, state_layout(model).demand
    measured = channels.matrix @ np.where(linear.is_used, reading.values, 0)
    effect = channels.matrix @ watch.added[row]
    expected = (
        measured - linear.residual + linear.loading[:, demand] @ watch.belief.states[row, demand]
    )
    sigmas = np.abs(effect) / np.sqrt((linear.loading**2).sum(axis=1) + np.diag(linear.noise))
    sentences, balances = [], len(channels.zones)
    for rank, channel in enumerate(np.argsort(-sigmas)[:_LISTED].tolist()):
        if rank and sigmas[channel] < _NOTABLE_SIGMAS:
            break
        if channel < balances:
            zones = " and ".join(np.compress(channels.zones[channel], list(model.zones)))
            subject, unit = f"The meters around {zones} show", "L/s"
        else:
            sensor = channels.singles[channel - balances]
            sensors = reading.network.sensors
            subject = f"{sensor_name(sensors.tags[sensor])} reads"
            unit = "m" if sensors.is_logger[sensor] else "L/s"
        sentences.append(
            f"{subject} {measured[channel]:z.1f} {unit}, "
            f"where {expected[channel]:z.1f} {unit} was expected."
        )
    return tuple(sentences)
