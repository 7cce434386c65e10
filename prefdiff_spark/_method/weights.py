"""The terms in which methods are written, and all that an engine knows of them."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Weight:
    """A node's degree to `power`; with `over`, divided by Σ of its neighbours' degrees to that."""

    power: float
    over: float | None = None

    def decades(self, own: int, neighbour: int) -> tuple[float, float]:
        """log10 of the least and the most it can be, given the largest degree on either side."""
        up = self.power * math.log10(own)
        if self.over is None:
            return min(up, 0), max(up, 0)
        down = self.over * math.log10(neighbour)
        return min(up, 0) - max(down, 0) - math.log10(own), max(up, 0) - min(down, 0)


def k(power: float) -> Weight:
    """k^power, of the node that the weight belongs to."""
    return Weight(power)


def one_over_sum_of_k(power: float) -> Weight:
    """1 / Σ k^power over the node's neighbours: a user's M, or an item's N."""
    return Weight(0, over=power)


ONE = k(0)


@dataclass(frozen=True)
class Diffusion:
    """score = Wf + eta·W(Wf), where w(α, β) = sink(α) · source(β) · Σ relay(l) over shared l."""

    source: Weight
    relay: Weight
    sink: Weight
    eta: float | None = None

    def fits_float32(self, links: int, item_degree: int, user_degree: int) -> bool:
        """Whether no path's weight can vanish and no score can overflow."""
        lows, highs = zip(
            self.source.decades(item_degree, user_degree),
            self.relay.decades(user_degree, item_degree),
            self.sink.decades(item_degree, user_degree),
            strict=True,
        )
        high = sum(highs) + math.log10(links)
        if self.eta:
            high = max(high, 2 * high + math.log10(abs(self.eta)))
        return sum(lows) > -37 and high < 38


@dataclass(frozen=True)
class Popularity:
    """No diffusion: each item's score is its degree, for everyone."""


Scorer = Diffusion | Popularity
