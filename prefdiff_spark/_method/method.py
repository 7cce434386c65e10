"""A method together with the values of its parameters."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Integral, Real

from prefdiff_spark._engines.contract import Size, Trial
from prefdiff_spark._method.equations import METHODS, PARAMETERS
from prefdiff_spark._method.weights import Diffusion, Popularity, Scorer
from prefdiff_spark._runtime.errors import SettingsError

MAX_SETTINGS = 2000
MAX_COUNT = 2**31 - 1


class Method:
    """A method by name, such as `Method("pd", epsilon=-0.85)`. Write λ as `lambda_`.

    A parameter that is left out, or None, is tuned on the data.
    """

    def __init__(self, name: str = "pd", **parameters: float | None) -> None:
        own = parameters_of(name)
        given = {key.rstrip("_"): value for key, value in parameters.items() if value is not None}
        for key, value in given.items():
            if key not in own:
                has = f"It has {' and '.join(own)}" if own else "It has none"
                raise SettingsError(f"{name} has no parameter {key}. {has}; leave {key} out.")
            if not isinstance(value, Real) or not math.isfinite(value):
                raise SettingsError(f"{key} is {value!r}. Give a finite number.")
        self.name = name
        self.parameters = {key: float(given[key]) for key in own if key in given}

    def __repr__(self) -> str:
        values = (f", {key}={value!r}" for key, value in self.parameters.items())
        return f"Method({self.name!r}{''.join(values).replace('lambda', 'lambda_')})"

    def __str__(self) -> str:
        return " ".join([self.name, *(f"{p}={value:g}" for p, value in self.parameters.items())])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


def parameters_of(name: str) -> tuple[str, ...]:
    if name not in METHODS:
        raise SettingsError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return tuple(METHODS[name].fallback)


def untuned(method: Method) -> list[str]:
    return [name for name in parameters_of(method.name) if name not in method.parameters]


def with_values(method: Method, values: Mapping[str, float]) -> Method:
    return Method(method.name, **{**method.parameters, **values})


def with_fallback(method: Method) -> Method:
    return Method(method.name, **{**METHODS[method.name].fallback, **method.parameters})


def scorer(method: Method) -> Scorer:
    return METHODS[method.name].equation(*with_fallback(method).parameters.values())


def trial(method: Method, split: int, size: Size) -> Trial:
    weights = scorer(method)
    degrees = size.item_degree, size.user_degree
    if isinstance(weights, Diffusion) and not weights.fits_float32(size.links, *degrees):
        raise SettingsError(
            f"At {method}, the weights overflow: degrees here reach {max(degrees):,}, and scores "
            "must fit a 32-bit float. Choose values nearer to 0."
        )
    return Trial(split, weights)


def columns(method: Method) -> dict[str, str | float | None]:
    """A setting as the leading columns of a table of results."""
    return {"method": method.name, **{name: method.parameters.get(name) for name in PARAMETERS}}


def grid(names: Sequence[str], values: Mapping[str, Sequence[float | None]]) -> list[Method]:
    """Each method at every combination of the values given for the parameters that it has."""
    own = {name: parameters_of(name) for name in names}
    for parameter in values:
        if not any(parameter in parameters for parameters in own.values()):
            raise SettingsError(
                f"{parameter} is not a parameter of {' or '.join(names)}. "
                "Leave it out, or name a method that has it."
            )
    axes = {name: [values.get(p, [None]) for p in parameters] for name, parameters in own.items()}
    size = sum(math.prod(map(len, axis)) for axis in axes.values())
    if size > MAX_SETTINGS:
        raise SettingsError(
            f"That is {size:,} settings, and the limit is {MAX_SETTINGS:,}. Use larger steps."
        )
    settings = (
        Method(name, **dict(zip(own[name], point, strict=True)))
        for name, axis in axes.items()
        for point in product(*axis)
    )
    return list(dict.fromkeys(settings))


def check_lists(method: Method, top: int, neighbours: int | None, explain: int = 0) -> None:
    require_count("top", top)
    if neighbours is not None:
        require_count("neighbours", neighbours)
        require_transfer_matrix(method, "neighbours", one_pass=True)
    if explain:
        require_count("explain", explain)
        require_transfer_matrix(method, "explanations", one_pass=False)


def require_count(name: str, count: int) -> None:
    if not isinstance(count, Integral) or not 1 <= count <= MAX_COUNT:
        raise SettingsError(f"{name} is {count!r}. Give a whole number from 1 to {MAX_COUNT:,}.")


def require_transfer_matrix(method: Method, purpose: str, *, one_pass: bool) -> None:
    match scorer(method):
        case Popularity():
            why = "it has no transfer matrix between items"
        case Diffusion(eta=eta) if one_pass and eta is not None:
            why = "its second pass is no weight from one item to another"
        case _:
            return
    raise SettingsError(f"{method.name} cannot give {purpose}: {why}. Use a method such as pd.")
