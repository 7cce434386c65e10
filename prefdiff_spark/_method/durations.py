"""Half-lives as people write them, and in days."""

import math
import re
from datetime import timedelta
from numbers import Real

from prefdiff_spark._runtime.errors import SettingsError

_DAYS = {"h": 1 / 24, "d": 1, "w": 7}


def in_days(name: str, duration: object, otherwise: str = ", or auto, or none") -> float:
    """From text such as 12h, 7d or 4w, a timedelta, or a number of days."""
    days = math.nan
    if isinstance(duration, timedelta):
        days = duration / timedelta(days=1)
    elif isinstance(duration, str):
        if match := re.fullmatch(r"(\d*\.?\d+(?:e[+-]?\d+)?) ?([hdw])", duration.strip().lower()):
            days = float(match[1]) * _DAYS[match[2]]
    elif isinstance(duration, Real) and not isinstance(duration, bool):
        days = float(duration)
    if not days > 0:
        raise SettingsError(
            f"{name} is {duration!r}. Give a duration above 0 with its unit, such as 12h, 7d or "
            f"4w{otherwise}."
        )
    return days


def written(days: float) -> str:
    if math.isinf(days):
        return "none"
    return f"{days * 24:g}h" if days < 1 else f"{days:g}d"
