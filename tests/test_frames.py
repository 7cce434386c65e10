from contextlib import ExitStack

import pyarrow as pa

from prefdiff_spark._runtime.frames import keep

BATCH = "spark.sql.execution.arrow.maxRecordsPerBatch"


def test_a_kept_frame_is_computed_under_the_sessions_settings(spark):
    def lengths(batches):
        yield pa.record_batch({"rows": [len(batch) for batch in batches]})

    shuffled = spark.range(0, 7, 1, 1).mapInArrow(lengths, "rows long").repartition(2, "rows")
    with ExitStack() as cache:
        spark.conf.set(BATCH, 3)
        cache.callback(spark.conf.unset, BATCH)
        assert sorted(row.rows for row in keep(shuffled, cache).collect()) == [1, 3, 3]
