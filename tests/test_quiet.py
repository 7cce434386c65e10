"""The library adds no warning to the log of the user's Spark."""

import re
from contextlib import contextmanager

import pytest

from prefdiff_spark import Graph, Method, evaluate
from tests.dense import frame
from tests.logs import events_frame, fashions


@contextmanager
def spark_log(spark):
    log4j = spark._jvm.org.apache.logging.log4j
    lines, text = [], spark._jvm.java.io.StringWriter()
    layout = log4j.core.layout.PatternLayout.newBuilder().withPattern("%p %m%n").build()
    appender = log4j.core.appender.WriterAppender.createAppender(
        layout, None, text, "test", False, True
    )
    appender.start()
    root = log4j.LogManager.getRootLogger()
    root.addAppender(appender)
    try:
        yield lines
    finally:
        root.removeAppender(appender)
        lines += re.findall(r"(?m)^WARN (.*)", text.toString())


@pytest.mark.long
@pytest.mark.classic
def test_no_warning_of_our_making(spark, engine):
    links = events_frame(spark, fashions(0, 150, 20, 30, 10))
    method = Method("pd", epsilon=-0.5, half_life="2d")
    with spark_log(spark) as lines:
        with Graph(links, engine=engine) as graph:
            items = frame(spark, [(1, "a"), (2, "a")], "item long, brand string")
            result = graph.recommend(method, top=3, items=items, max_per=("brand", 1))
            assert result.metrics().count() == 1 and result.popular().count() == 3
        evaluate(links, [method], top=[3], split="time", engine=engine)
        spark.range(2).selectExpr("row_number() over (order by id)").collect()
    with spark_log(spark) as of_the_last_query:
        spark.range(2).selectExpr("row_number() over (order by id)").collect()
    assert lines == of_the_last_query and "No Partition Defined" in lines[0]
