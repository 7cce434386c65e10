"""The methods' equations. To add a method, write its weights here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from prefdiff_spark._method.weights import (
    ONE,
    Diffusion,
    Popularity,
    Repeat,
    Scorer,
    k,
    one_over_sum_of_k,
)

Equation = TypeVar("Equation", bound=Callable[..., Scorer])

_NEGATIVE = tuple(step / 20 for step in range(-20, 1))
_POSITIVE = tuple(step / 20 for step in range(21))
GRIDS = {
    "epsilon": _NEGATIVE,
    "theta": _NEGATIVE,
    "eta": _NEGATIVE,
    "lambda": _POSITIVE,
    "alpha": _POSITIVE,
    "beta": _POSITIVE,
}
PARAMETERS = tuple(GRIDS)
# In days. They are off unless given, and apply to every equation alike.
HALF_LIVES = ("half_life", "history_half_life")
GRIDS |= dict.fromkeys(HALF_LIVES, (*(2.0**n for n in range(-2, 11)), math.inf))


@dataclass(frozen=True)
class Definition:
    equation: Callable[..., Scorer]
    fallback: dict[str, float]


METHODS: dict[str, Definition] = {}


def method(name: str, **fallback: float) -> Callable[[Equation], Equation]:
    """Register an equation, with the setting that serves where data is too small to tune on."""

    def register(equation: Equation) -> Equation:
        METHODS[name] = Definition(equation, {p.rstrip("_"): v for p, v in fallback.items()})
        return equation

    return register


@method("pd", epsilon=-0.85)
def pd(epsilon: float) -> Diffusion:
    return Diffusion(source=k(-1), relay=one_over_sum_of_k(epsilon), sink=k(epsilon))


@method("heter-pd", epsilon=-0.8, theta=-0.25)
def heter_pd(epsilon: float, theta: float) -> Diffusion:
    return replace(pd(epsilon), source=k(theta - 1))


@method("re-pd", epsilon=-0.5, eta=-0.75)
def re_pd(epsilon: float, eta: float) -> Diffusion:
    return replace(pd(epsilon), eta=eta)


@method("pd-ii", epsilon=-0.5)
def pd_ii(epsilon: float) -> Diffusion:
    return Diffusion(source=one_over_sum_of_k(epsilon), relay=k(epsilon - 1), sink=ONE)


@method("nbi")
def nbi() -> Diffusion:
    return Diffusion(source=k(-1), relay=k(-1), sink=ONE)


@method("heter-nbi", theta=-0.8)
def heter_nbi(theta: float) -> Diffusion:
    return replace(nbi(), source=k(theta - 1))


@method("re-nbi", eta=-0.75)
def re_nbi(eta: float) -> Diffusion:
    return replace(nbi(), eta=eta)


@method("hybrid", lambda_=0.2)
def hybrid(lambda_: float) -> Diffusion:
    return Diffusion(source=k(-lambda_), relay=k(-1), sink=k(lambda_ - 1))


@method("heats")
def heats() -> Diffusion:
    return Diffusion(source=ONE, relay=k(-1), sink=k(-1))


@method("user-cf")
def user_cf() -> Diffusion:
    return Diffusion(source=ONE, relay=k(-0.5), sink=ONE)


@method("item-cf")
def item_cf() -> Diffusion:
    return Diffusion(source=k(-0.5), relay=ONE, sink=k(-0.5))


@method("rp3beta", alpha=0.8, beta=0.6)
def rp3beta(alpha: float, beta: float) -> Diffusion:
    return Diffusion(source=k(-alpha), relay=k(-alpha), sink=k(-beta))


@method("popularity")
def popularity() -> Popularity:
    return Popularity()


@method("repeat")
def repeat() -> Repeat:
    return Repeat()
