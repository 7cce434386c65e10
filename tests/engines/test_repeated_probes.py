from contextlib import ExitStack

import pytest

from prefdiff_spark import Method
from prefdiff_spark._engines import Execution
from prefdiff_spark._engines.contract import Eligibility, Query
from prefdiff_spark._links.census import take_census
from tests.dense import frame


@pytest.mark.parametrize(("repeats", "ranks"), [(False, [2]), (True, [1, 2])])
def test_a_training_link_is_probed_again_only_with_repeats(spark, engine, repeats, ranks):
    training, probe = [(1, 1, 0), (2, 1, 0), (2, 2, 0)], [(1, 1, 1), (1, 2, 1)]
    rows = frame(spark, training + probe, "user long, item long, role byte")
    rows = rows.selectExpr("*", "0 as split")
    with ExitStack() as cache:
        started = Execution(engine).start(rows, take_census(rows, cache), 1, cache, repeats)
        query = Query([started.trial(Method("nbi"))], 2, eligible=Eligibility(keep_seen=True))
        assert (
            sorted(row.rank for row in started.rank(query, cache).placements().collect()) == ranks
        )
