import pytest

from prefdiff_spark._runtime.errors import DataError
from prefdiff_spark.ml import PreferentialDiffusionModel
from tests.conftest import ROOT


@pytest.mark.classic
def test_a_model_is_saved_and_loaded_under_an_awkward_name(spark, tmp_path):
    model = PreferentialDiffusionModel.load(str(ROOT / "tests/stored/model-1"))
    path = f"{tmp_path}/2026-03-01T00:00:00+00:00/März, [1] 50%25"
    model.save(path)
    loaded = PreferentialDiffusionModel.load(path)
    assert loaded.uid == model.uid
    pairs = [sorted(one._links.select("user", "item").collect()) for one in (loaded, model)]
    assert pairs[0] == pairs[1] != []
    with pytest.raises(DataError, match="Save it somewhere else"):
        loaded.write().overwrite().save(path)
