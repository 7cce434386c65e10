"""Which rows are strays, and that they set no age."""

import numpy as np
import pandas as pd
import pytest

from prefdiff_spark import Graph, Method
from prefdiff_spark._links import clock
from prefdiff_spark._links.rows import DAY
from tests import logs
from tests.dense import Dense, by_user


def end_in_days(days):
    times = pd.Series((np.array(days) * DAY).astype(np.int64))
    table = times.groupby(times // DAY).agg(rows="size", first="min", last="max")
    return clock.end_of(table[::-1][: clock.DAYS].assign(total=len(times))) / DAY


def busy(days, rows=2000, seed=0):
    return np.sort(np.random.default_rng(seed).uniform(0, days, rows))


WEEKDAYS = [day for day in np.floor(busy(82, 2800)) if day % 7 < 5]


@pytest.mark.parametrize("after", [[7], [14], [7, 7.5, 8], [7, 30, 400], [9] * 5], ids=str)
@pytest.mark.parametrize("log", [busy(5), busy(60), busy(200), np.floor(busy(60)), WEEKDAYS])
def test_a_handful_far_after_a_busy_log_are_strays(log, after):
    assert end_in_days([*log, *(log[-1] + np.array(after))]) == pytest.approx(log[-1])


@pytest.mark.parametrize(
    "log",
    [
        busy(60),
        [*WEEKDAYS, 84],  # Monday's first order
        [*busy(60), *(74 + busy(0.4, 15))],  # the first day after a closure
        [*busy(60), 61, 63, 67, 75, 91],
        [*busy(60), *(60 + np.random.default_rng(0).exponential(8, 270))],
        [*np.repeat(np.arange(0, 70, 7), 200), 70],  # an export that is dated by the week
        [*busy(60, 50), 90],  # too few rows to call any of them a stray
        [3],
    ],
)
def test_logs_with_no_strays(log):
    assert end_in_days(log) == pytest.approx(max(log))


def test_logs_that_thin_out_hardly_ever_have_strays():
    tails = [np.random.default_rng(seed).exponential(5, 170) for seed in range(200)]
    ends = [end_in_days([*busy(60), *(60 + tail)]) - 60 - tail.max() for tail in tails]
    assert np.mean(np.abs(ends) > 1e-6) < 0.01


def test_a_row_years_after_a_log_that_thins_out_is_a_stray():
    log = [*busy(60), *(60 + np.random.default_rng(0).exponential(5, 170))]
    assert end_in_days([*log, 1000]) == pytest.approx(max(log))


def test_a_stray_has_age_0_and_ages_no_other_link(spark, engine, caplog):
    log = logs.fashions(0, 320, 60, 40, 10).drop_duplicates(["user", "item"])
    end, method = log["second"].max(), Method("pd", epsilon=-0.5, half_life="1d")
    days = {(user, item): second / logs.DAY for user, item, second in log.values.tolist()}
    dense = Dense([*days, (99, 3)], days=days | {(99, 3): end / logs.DAY})
    stray = pd.DataFrame([[99, 3, logs.START + 24 * logs.DAY]], columns=log.columns)
    with Graph(logs.events_frame(spark, pd.concat([log, stray])), engine=engine) as graph:
        lists = by_user(graph.recommend(method, top=5).lists)
    for user, scores, held in zip(dense.users, dense.scores(method), dense.a, strict=True):
        dense.check_list(lists[user], scores, held == 0, 5, method)
    assert "1 stray row(s), dated 2023-12-08" in caplog.text


def test_a_stray_decades_later_moves_no_window(spark):
    times = (np.append(busy(60), 20_000) * DAY).astype(np.int64)
    table = spark.createDataFrame([(0, int(time)) for time in times], "split int, time long")
    (starts,) = clock.starts_of_shares(table, clock.ends_of(table), [0.025, 0.1]).values()
    assert [np.mean(times >= start) for start in starts] == pytest.approx([0.025, 0.1], abs=0.001)
