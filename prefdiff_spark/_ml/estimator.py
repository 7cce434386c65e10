from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from prefdiff_spark._ml.model import PreferentialDiffusionModel
from prefdiff_spark._ml.params import TEXT, WHOLE, ModelParams, declare


@declare("objective", TEXT, "ndcg", "The metric that tuning optimises, at `top`.")
@declare("seed", WHOLE, 0, "Decides which links tuning holds out.")
class PreferentialDiffusion(ModelParams, Estimator):
    """An Estimator that stands in for ALS. `fit` trains nothing: it tunes the unset parameters.

    Args:
        **params: Any parameter, as a keyword. `explainParams()` lists them. The usual ones are
            userCol, itemCol, method and epsilon.

    Raises:
        SettingsError: There is no such parameter, or `fit` finds that a value is not valid.
        DataError: `fit` finds a column missing or of the wrong type, or no link.

    Example:
        >>> links = spark.createDataFrame([(1, "x"), (2, "x"), (2, "y")], ["user", "item"])
        >>> PreferentialDiffusion(epsilon=-1).fit(links).getEpsilon()
        -1.0
    """

    def _fit(self, dataset: DataFrame) -> PreferentialDiffusionModel:
        self._drops_cold()
        links = self._links_in(dataset, *self._times_in(dataset), check=True)
        model = PreferentialDiffusionModel(links)
        model._resetUid(self.uid)  # as in Spark, so that one map of parameters serves both
        self._copyValues(model)
        options = {name: self._value(name) for name in ("top", "objective", "seed", "neighbours")}
        model._set_method(model._graph().tune(self._method(), **options).method)
        return model
