"""The stages' parameters, each declared once with its getter and setter."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines import TASK_MEMORY
from prefdiff_spark._links.census import take_census
from prefdiff_spark._links.rows import LinkRule, has_times, passes, plain_ids, quoted
from prefdiff_spark._links.spelling import EXACT_BELOW
from prefdiff_spark._method.durations import in_days
from prefdiff_spark._method.equations import PARAMETERS
from prefdiff_spark._method.method import AUTO, Method
from prefdiff_spark._runtime.errors import DataError, SettingsError

S = TypeVar("S", bound="type[Stage]")
TEXT = TypeConverters.toString
NUMBER = TypeConverters.toFloat
WHOLE = TypeConverters.toInt
_TUNED = {name: name.replace("lambda", "lambda_") for name in PARAMETERS}
_HALF_LIVES = {"half_life": "halfLife", "history_half_life": "historyHalfLife"}


def _duration(value: Any) -> float | str:
    """In days, or as a word: saved parameters are JSON."""
    if value in (AUTO, "none"):
        return value
    return "none" if math.isinf(days := in_days("The half-life", value)) else days


def _events(value: Any) -> dict[str, float]:
    return {
        str(name): float(weight) for name, weight in (LinkRule(events=value).events or {}).items()
    }


def declare(name: str, convert: Callable[[Any], Any], default: Any, doc: str) -> Callable[[S], S]:
    def add(stage: S) -> S:
        accessor = name[0].upper() + name[1:].rstrip("_")
        setattr(stage, name, Param(Params._dummy(), name, doc, convert))
        setattr(stage, f"get{accessor}", lambda self: self._value(name))
        setattr(stage, f"set{accessor}", lambda self, value: self.setParams(**{name: value}))
        if default is not None:
            stage._defaults = {**stage._defaults, name: default}
        return stage

    return add


class Stage(Params, DefaultParamsReadable, DefaultParamsWritable):
    _defaults: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(**self._defaults)
        self.setParams(**params)

    def setParams(self, **params: Any) -> Any:
        for name, value in params.items():
            if not self._declares(name):
                known = ", ".join(param.name for param in self.params)
                raise SettingsError(f"{type(self).__name__} has no {name}, only {known}.")
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _declares(self, name: str) -> bool:
        return isinstance(getattr(self, name, None), Param)

    def _value(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None


@declare("userCol", TEXT, "user", "The column of user ids: whole numbers or strings.")
@declare("itemCol", TEXT, "item", "The column of item ids: whole numbers or strings.")
@declare("ratingCol", TEXT, "rating", "The column of ratings. Without one, every row is a link.")
@declare("minRating", NUMBER, None, "The least rating of a link. If unset, any above 0.")
@declare("eventCol", TEXT, "event", "The column of event types.")
@declare("events", _events, None, "The types of event that are links, each with its weight.")
@declare("weightCol", TEXT, None, "A column of weights. A row with none above 0 is no link.")
@declare("top", WHOLE, 50, "The length of the lists that are tuned, ranked or measured.")
class RowParams(Stage):
    def _column(self, table: DataFrame, param: str) -> Column:
        name = self._value(param)
        if name not in table.columns:
            raise DataError(f"There is no column {name!r}, only {table.columns}. Set {param}.")
        return table[quoted(name)]

    def _ids(self, table: DataFrame, param: str) -> Column:
        """As in ALS, whole floating-point numbers are integers: StringIndexer gives those."""
        ids = self._column(table, param)
        name = self._value(param)
        if not (exact := EXACT_BELOW.get(dict(table.dtypes)[name])):
            return plain_ids(table, name)
        if odd := table.where((F.abs(ids) >= exact) | (ids % 1 != 0)).select(ids).take(1):
            raise DataError(
                f"The column {name!r} holds {odd[0][0]}, which is not an exact whole number. "
                "Give the ids as integers or strings."
            )
        return ids.cast("long")

    def _links_in(self, table: DataFrame, *extra_columns: Column, check: bool = False) -> DataFrame:
        """user, item, any weight, and more. As in ALS on implicit feedback, above 0 is a liking."""
        user = self._ids(table, "userCol")
        item = self._ids(table, "itemCol")
        least = self._value("minRating")
        name = self._value("ratingCol")
        rule = LinkRule(None, self._value("events"), self._value("weightCol") and "weight")
        rated = least is not None or (name and (self.isSet("ratingCol") or name in table.columns))
        used = {"rating": rated, "event": rule.events, "weight": rule.weight_col}
        rule_columns = (
            self._column(table, f"{role}Col").alias(role) for role in used if used[role]
        )
        rows = table.select(user.alias("user"), item.alias("item"), *rule_columns, *extra_columns)
        if check and rule.events:  # a misspelt event shows only before the others are gone
            with ExitStack() as cache:
                take_census(rule.rows(rows), cache, rule.events)
        if rated:
            rows = rows.where(
                passes(rows, least or 0) & ((F.col("rating") > 0) | (least is not None))
            )
        weight = rule.weight(rows)
        rows = rows.where(weight > 0).withColumn("weight", weight)
        rows = rows.drop("rating", "event")
        return rows if rule.weighted else rows.drop("weight")


@declare("predictionCol", TEXT, "prediction", "The column that transform adds: the score.")
@declare("rankCol", TEXT, None, "A column to add: the place in the top list; 0 if held.")
@declare("coldStartStrategy", TEXT, "nan", "For a user or item with no link: nan or drop.")
@declare("method", TEXT, "pd", "The method's name.")
@declare("timeCol", TEXT, "time", "The column of timestamps, which a half-life needs.")
@declare("halfLife", _duration, None, "Prefer items in demand now: auto, none, '7d' or days.")
@declare("historyHalfLife", _duration, None, "Let a user's older links count for less, likewise.")
@declare("neighbours", WHOLE, None, "Keep only this many weights from each item: not exact.")
@declare("engine", TEXT, "auto", "How scores are computed: auto, join or tiled.")
@declare("taskMemory", WHOLE, TASK_MEMORY, "The bytes that one task of the tiled engine may use.")
class ModelParams(RowParams):
    def _method(self) -> Method:
        if self._value("method") == "repeat":
            raise SettingsError(
                "repeat lists held items, which a model leaves out. "
                "Use Graph.recommend with keep_seen=True, or a method such as pd."
            )
        names = _TUNED | _HALF_LIVES
        return Method(self._value("method"), **{key: self._value(p) for key, p in names.items()})

    def _set_method(self, method: Method) -> None:
        names = _TUNED | _HALF_LIVES
        self._set(**{names[key]: value for key, value in method.parameters.items()})

    def _times_in(self, table: DataFrame) -> list[Column]:
        if self._value("timeCol") not in table.columns and not self.isSet("timeCol"):
            return []
        time = self._column(table, "timeCol").alias("time")
        if self.isSet("timeCol") and not has_times(table.select(time)):
            raise DataError(
                f"{self._value('timeCol')!r} holds no timestamps. Cast it to timestamp."
            )
        return [time] if has_times(table.select(time)) else []

    def _drops_cold(self) -> bool:
        strategy = self._value("coldStartStrategy").lower()
        if strategy not in ("nan", "drop"):
            raise SettingsError(f"coldStartStrategy is {strategy!r}. Use nan or drop.")
        return strategy == "drop"


for _name in _TUNED.values():
    declare(_name, NUMBER, None, "A parameter of the method. If unset, fit tunes it.")(ModelParams)
