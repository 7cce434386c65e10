"""The ranker's learning sample: candidates from before a cut-off, with hits from after it."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Engine, Sample, Trial
from prefdiff_spark._engines.tables import PAIR, USER
from prefdiff_spark._fitting.tuning import FEWEST_LINKS
from prefdiff_spark._metrics.rankings import probe_pairs
from prefdiff_spark._pipeline.ranker.candidates import MAIN_LENGTH, main_length
from prefdiff_spark._pipeline.ranker.table import FeatureTables
from prefdiff_spark._pipeline.request import Recommender, Request
from prefdiff_spark._pipeline.tag_graph import tag_graph
from prefdiff_spark._runtime.frames import keep, to_arrow
from prefdiff_spark._splits.by_time import TimeWindow, back_to_back
from prefdiff_spark._splits.validation import (
    ValidationName,
    crawlers_under,
    engine_in_windows,
    starts_of_latest,
)

WINDOW_SHARE = 1 / 40  # of the links, or of the visits
# Each window costs a graph of its own. So a large log takes only as many as make so many links.
FEWEST_WINDOWS = 2
MOST_WINDOWS = 5
LINKS_OF_ALL_WINDOWS = 25_000_000
SAMPLE_USERS = 2000  # of each window. With up to 280 candidates each, that bounds the driver.


class Backtests:
    """Of some tuned recommenders, on the latest windows of their training rows.

    One engine holds the past of all the windows: its nth split is the nth window.
    """

    def __init__(
        self,
        engine: Engine,
        recommenders: Sequence[Recommender],
        request: Request,
        cache: ExitStack,
    ) -> None:
        self._table: DataFrame | None = None
        self._trials: list[list[int]] = [[] for _ in recommenders]  # of each, the latest first
        how: ValidationName = "visits" if request.keep_seen else "time"
        windows = _windows(engine, {one.split for one in recommenders}, how)
        if not windows:
            return
        past = engine_in_windows(engine, dict(enumerate(windows)), how, cache)
        usable = sorted(n for n, size in past.sizes.items() if size.links and size.probe_users)

        trials: list[Trial] = []
        for numbers, one in zip(self._trials, recommenders, strict=True):
            for window in (n for n in usable if windows[n][0] == one.split):
                numbers.append(len(trials))
                trials.append(past.trial(one.method, window))
        if trials:
            # Longer lists bring more candidates, so fewer users keep the sample to its size.
            users = SAMPLE_USERS * MAIN_LENGTH / main_length(request.top)
            sample = Sample({n: min(users / past.sizes[n].probe_users, 1.0) for n in usable})
            labelled = _labelled(past, trials, replace(request, sample=sample), cache)
            self._table = keep(labelled, cache)

    def sample(self, number: int) -> pd.DataFrame:
        """One recommender's rows: window (0 is the latest), list (a number for each user in each
        window), position, is_hit, n_probes, the terms and the features.

        Their order does not depend on Spark's.
        """
        trials = self._trials[number]
        if self._table is None or not trials:
            return pd.DataFrame(columns=["window", "list"])
        table = to_arrow(self._table.where(F.col("trial").isin(trials)))
        order = [(name, "ascending") for name in ("trial", "user", "position")]
        rows = table.sort_by(order).to_pandas()
        lists = rows.groupby(["trial", "user"]).ngroup()
        return rows.assign(window=rows["trial"] - trials[0], list=lists)


def _windows(
    engine: Engine, splits: Collection[int], how: ValidationName
) -> list[tuple[int, TimeWindow]]:
    """Each with the split that it is cut from, the latest first."""
    splits = sorted(split for split in splits if engine.sizes[split].links >= FEWEST_LINKS)
    if not splits:
        return []
    starts = starts_of_latest(engine, how, [WINDOW_SHARE * (n + 1) for n in range(MOST_WINDOWS)])
    windows = []
    for split in splits:
        links = engine.sizes[split].links - crawlers_under(engine, how).rows_in(split)
        count = max(LINKS_OF_ALL_WINDOWS // max(links, 1), FEWEST_WINDOWS)
        windows += [(split, window) for window in back_to_back(starts[split][:count])]
    return windows


def _labelled(
    engine: Engine, trials: Sequence[Trial], request: Request, cache: ExitStack
) -> DataFrame:
    """A user with no hit among the candidates teaches no order, and is left out."""
    query = request.query(trials)
    tags = request.rules.tags
    by_tags = None if tags is None else tag_graph(engine, tags, trials, cache)
    candidates = FeatureTables(engine, by_tags, trials, request.keep_seen, cache).of_users(query)

    of_user = Window.partitionBy(USER)
    probe = probe_pairs(engine.targets(query), request.keep_seen)
    probe = probe.withColumn("n_probes", F.count("*").over(of_user))
    labels = {"is_hit": F.isnotnull("n_probes"), "n_probes": F.max("n_probes").over(of_user)}
    rows = candidates.join(probe, PAIR, "left").withColumns(labels).where(F.isnotnull("n_probes"))
    # No id reaches the driver, so a row's size is fixed.
    return rows.withColumn("user", F.xxhash64(F.col("user").cast("string"))).drop("item", "reason")
