"""A `pyspark.ml` Estimator and Model that stand in for ALS, and an Evaluator for their lists."""

from prefdiff_spark._ml.estimator import PreferentialDiffusion
from prefdiff_spark._ml.evaluator import TopListEvaluator
from prefdiff_spark._ml.model import PreferentialDiffusionModel

__all__ = ["PreferentialDiffusion", "PreferentialDiffusionModel", "TopListEvaluator"]

# Spark saves a stage under its module's name, so that name must be this lasting one.
for _stage in (PreferentialDiffusion, PreferentialDiffusionModel, TopListEvaluator):
    _stage.__module__ = __name__
