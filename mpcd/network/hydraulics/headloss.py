"""Head loss as a function of flow, with its first two derivatives, for every kind of branch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mpcd.arrays import Floats, Ints

FOOT = 0.3048
CUBIC_FOOT = 28.317
# EPANET's resistance of a closed link, in m for each L/s. It keeps cut-off heads defined.
CLOSED_SLOPE = 1e8 * FOOT / CUBIC_FOOT

Derivatives = tuple[Floats, Floats, Floats]


class LossTerm(Protocol):
    """A part of the loss that only some branches have."""

    @property
    def branches(self) -> Ints: ...

    def __call__(self, flow: Floats) -> Derivatives: ...


@dataclass(frozen=True, eq=False)
class HeadLoss:
    """Loss is `offset + linear q + quadratic q|q| + resistance q|q|^(exponent - 1)` and `terms`.

    `|q|` is smoothed to `sqrt(q² + smoothing²)`. Past its bounds a branch acts as if closed, which
    makes check valves, pumps, flow limits and full demands one case.
    """

    offset: Floats
    linear: Floats
    quadratic: Floats
    resistance: Floats
    exponent: Floats
    smoothing: Floats
    terms: tuple[LossTerm, ...]
    bounded: Ints
    lowest: Floats
    highest: Floats
    """With `lowest`, the bounds on the flows of the `bounded` branches."""
    typical_flow: Floats

    @cached_property
    def _half_power(self) -> Floats:
        return (self.exponent - 1) / 2

    @cached_property
    def _smoothing_square(self) -> Floats:
        return self.smoothing**2

    def loss_and_slope(self, flow: Floats) -> tuple[Floats, Floats]:
        inside, excess = self._split(flow)
        square = inside * inside
        smooth_square = square + self._smoothing_square
        share = square / smooth_square
        friction = self.resistance * smooth_square**self._half_power
        minor = self.quadratic * np.sqrt(smooth_square)
        secant = self.linear + minor + friction
        loss = self.offset + secant * inside
        slope = secant + share * (minor + friction * (2 * self._half_power))
        for term in self.terms:
            more_loss, more_slope, _ = term(inside[term.branches])
            loss[term.branches] += more_loss
            slope[term.branches] += more_slope
        if len(excess):
            loss[self.bounded] += CLOSED_SLOPE * excess
            slope[self.bounded[(excess != 0) | (self.lowest == self.highest)]] = CLOSED_SLOPE
        return loss, slope

    def curvature(self, flow: Floats) -> Floats:
        inside, excess = self._split(flow)
        smooth_square = inside**2 + self.smoothing**2
        share = inside**2 / smooth_square
        power = self.exponent
        friction = self.resistance * (power - 1) * smooth_square ** (0.5 * power - 1.5)
        minor = self.quadratic / np.sqrt(smooth_square)
        curvature: Floats = inside * (friction * (3 + (power - 3) * share) + minor * (3 - share))
        for term in self.terms:
            curvature[term.branches] += term(inside[term.branches])[2]
        curvature[self.bounded[excess != 0]] = 0
        return curvature

    def _split(self, flow: Floats) -> tuple[Floats, Floats]:
        """Return the flows clipped to their bounds, and what was clipped off the bounded ones."""
        if not len(self.bounded):
            return flow, self.lowest
        inside = flow.copy()
        inside[self.bounded] = np.minimum(np.maximum(flow[self.bounded], self.lowest), self.highest)
        return inside, flow[self.bounded] - inside[self.bounded]


@dataclass(frozen=True, eq=False)
class DarcyWeisbach:
    """Laminar below a Reynolds number of 2,000, Swamee-Jain above 4,000, and a cubic between."""

    branches: Ints
    resistance: Floats
    relative_roughness: Floats
    reynolds_per_flow: Floats

    def __call__(self, flow: Floats) -> Derivatives:
        size = np.abs(flow)
        reynolds = size * self.reynolds_per_flow
        # The friction factor f, with Re f' and Re² f''.
        f, f1, f2 = np.where(
            reynolds >= 4000,
            self._turbulent(np.maximum(reynolds, 4000)),
            self._transitional(reynolds / 2000),
        )
        laminar = reynolds <= 2000
        laminar_slope = 64 * self.resistance / self.reynolds_per_flow
        return (
            flow * np.where(laminar, laminar_slope, self.resistance * f * size),
            np.where(laminar, laminar_slope, self.resistance * size * (2 * f + f1)),
            np.where(laminar, 0, self.resistance * np.sign(flow) * (2 * f + 4 * f1 + f2)),
        )

    def _turbulent(self, reynolds: Floats) -> Derivatives:
        viscous = 5.74 / reynolds**0.9
        argument = self.relative_roughness / 3.7 + viscous
        log, share = np.log(argument), viscous / argument
        f = (np.log(10) / 2 / log) ** 2
        growth = 1.8 * share / log  # d ln f / d ln Re
        growth_rate = growth * (0.9 * (share - 1) + 0.9 * share / log)
        return f, f * growth, f * (growth**2 + growth_rate - growth)

    def _transitional(self, r: Floats) -> Derivatives:
        """Join the laminar factor at r = 1 to the turbulent one at r = 2, slopes included."""
        f_end, f1_end, _ = self._turbulent(np.full_like(r, 4000))
        rise, start_slope, end_slope = f_end - 0.032, -0.032, f1_end / 2
        b, c = 3 * rise - 2 * start_slope - end_slope, start_slope + end_slope - 2 * rise
        x = r - 1
        return (
            0.032 + x * (start_slope + x * (b + x * c)),
            r * (start_slope + x * (2 * b + 3 * x * c)),
            r * r * (2 * b + 6 * x * c),
        )


@dataclass(frozen=True, eq=False)
class Polyline:
    """A loss read from a curve and its extensions; if `odd`, mirrored for reverse flow."""

    branches: Ints
    flows: Floats
    losses: Floats
    odd: bool

    def __call__(self, flow: Floats) -> Derivatives:
        sign = np.where(flow < 0, -1.0, 1.0) if self.odd else np.ones_like(flow)
        size = sign * flow
        k = np.clip(np.searchsorted(self.flows, size) - 1, 0, len(self.flows) - 2)
        slope = (self.losses[k + 1] - self.losses[k]) / (self.flows[k + 1] - self.flows[k])
        loss = self.losses[k] + slope * (size - self.flows[k])
        return sign * loss, np.maximum(slope, 0), np.zeros_like(flow)


@dataclass(frozen=True, eq=False)
class ConstantPower:
    """Pumps whose lift times flow is constant, up to a lift that no network reaches."""

    branches: Ints
    lift_times_flow: Floats

    def __call__(self, flow: Floats) -> Derivatives:
        least = self.lift_times_flow / 1e4
        size = np.maximum(flow, least)
        slope = self.lift_times_flow / size**2
        return slope * (flow - 2 * size), slope, np.where(flow > least, -2 * slope / size, 0)


@dataclass(frozen=True, eq=False)
class PressureBreak:
    """Valves that lose a set head, unless they lose more when fully open."""

    branches: Ints
    loss: Floats
    quadratic: Floats

    def __call__(self, flow: Floats) -> Derivatives:
        is_open = self.quadratic * flow**2 > self.loss
        factor = is_open * self.quadratic * np.sign(flow)
        return np.where(is_open, factor * flow**2, self.loss), 2 * factor * flow, 2 * factor
