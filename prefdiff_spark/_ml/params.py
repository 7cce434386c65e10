"""The stages' parameters, each declared once with its getter and setter."""

from collections.abc import Callable
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines import TASK_MEMORY
from prefdiff_spark._links.rows import passes
from prefdiff_spark._method.equations import PARAMETERS
from prefdiff_spark._method.method import Method
from prefdiff_spark._runtime.errors import DataError, SettingsError

S = TypeVar("S", bound="type[Stage]")
TEXT, NUMBER, WHOLE = TypeConverters.toString, TypeConverters.toFloat, TypeConverters.toInt
_EXACT_BELOW = {"float": 2**24, "double": 2**53}
_TUNED = {name: name.replace("lambda", "lambda_") for name in PARAMETERS}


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
@declare("top", WHOLE, 50, "The length of the lists that are tuned, ranked or measured.")
class RowParams(Stage):
    def _column(self, table: DataFrame, param: str) -> Column:
        name = self._value(param)
        if name not in table.columns:
            raise DataError(f"There is no column {name!r}, only {table.columns}. Set {param}.")
        return table[f"`{name.replace('`', '``')}`"]

    def _ids(self, table: DataFrame, param: str) -> Column:
        """As in ALS, whole floating-point numbers are integers: StringIndexer gives those."""
        ids, name = self._column(table, param), self._value(param)
        if not (exact := _EXACT_BELOW.get(dict(table.dtypes)[name])):
            return ids
        if odd := table.where((F.abs(ids) >= exact) | (ids % 1 != 0)).select(ids).take(1):
            raise DataError(
                f"The column {name!r} holds {odd[0][0]}, which is not an exact whole number. "
                "Give the ids as integers or strings."
            )
        return ids.cast("long")

    def _links_in(self, table: DataFrame, *more: Column) -> DataFrame:
        """user, item and more. As in ALS on implicit feedback, a rating above 0 is a liking."""
        user, item = self._ids(table, "userCol"), self._ids(table, "itemCol")
        columns = [user.alias("user"), item.alias("item"), *more]
        least, name = self._value("minRating"), self._value("ratingCol")
        if least is None and not (name and (self.isSet("ratingCol") or name in table.columns)):
            return table.select(*columns)
        rated = table.select(*columns, self._column(table, "ratingCol").alias("rating"))
        liked = passes(rated, least or 0) & ((F.col("rating") > 0) | (least is not None))
        return rated.where(liked).drop("rating")


@declare("predictionCol", TEXT, "prediction", "The column that transform adds: the score.")
@declare("rankCol", TEXT, None, "A column to add: the place in the top list; 0 if held.")
@declare("coldStartStrategy", TEXT, "nan", "For a user or item with no link: nan or drop.")
@declare("method", TEXT, "pd", "The method's name.")
@declare("neighbours", WHOLE, None, "Keep only this many weights from each item: not exact.")
@declare("engine", TEXT, "auto", "How scores are computed: auto, join or tiled.")
@declare("taskMemory", WHOLE, TASK_MEMORY, "The bytes that one task of the tiled engine may use.")
class ModelParams(RowParams):
    def _method(self) -> Method:
        return Method(self._value("method"), **{p: self._value(p) for p in _TUNED.values()})

    def _set_method(self, method: Method) -> None:
        self._set(**{_TUNED[name]: value for name, value in method.parameters.items()})

    def _drops_cold(self) -> bool:
        strategy = self._value("coldStartStrategy").lower()
        if strategy not in ("nan", "drop"):
            raise SettingsError(f"coldStartStrategy is {strategy!r}. Use nan or drop.")
        return strategy == "drop"


for _name in _TUNED.values():
    declare(_name, NUMBER, None, "A parameter of the method. If unset, fit tunes it.")(ModelParams)
