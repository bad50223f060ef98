"""The section that describes the simulated plant."""

from typing import Annotated

from pydantic import Field

from mpcd.site.fields import Id, NonNegative, Positive, Section

Share = Annotated[float, Field(ge=0, le=0.5)]


class Burst(Section):
    """A burst main in the simulated plant."""

    junction: Id
    """Where the water escapes."""
    flow_l_s: Positive
    """How much escapes."""
    after_hours: NonNegative = 0
    """The time from the start of the simulation to the burst."""
    hours: Positive | None = None
    """The time from the burst to its repair; never repaired if absent."""


class Simulation(Section):
    """How the simulated plant differs from the model. By default it does not."""

    speed: Positive = 1
    """How many times as fast as real time the clock of `mpcd plant` runs."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Plants with one seed have the same errors, however they are controlled."""
    demand_error: Share = 0
    """The standard deviation of each zone's demand about its forecast, such as 0.1 for 10%."""
    demand_error_hours: Annotated[float, Field(gt=0, le=168)] = 6
    """The correlation time of that error."""
    roughness_error: Share = 0
    """The standard deviation of each pipe's roughness coefficient, as a share of the model's."""
    roughness_bias: Annotated[float, Field(ge=-0.5, le=0.5)] = 0
    """The share by which all pipes are rougher than modelled."""
    leakage: Annotated[float, Field(ge=0, le=1)] = 0
    """Unmodelled leakage with no control, as a share of mean demand. It grows with pressure."""
    pressure_noise_m: NonNegative = 0
    """The standard deviation of a logger's error."""
    flow_noise: Share = 0
    """The standard deviation of a meter's error, as a share of the flow."""
    burst: Burst | None = None
