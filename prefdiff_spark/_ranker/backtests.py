"""The ranker's learning sample: candidates from before a cut-off, with hits from after it."""

from collections.abc import Sequence
from contextlib import ExitStack

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines import Execution
from prefdiff_spark._engines.above.rankings import probe_pairs
from prefdiff_spark._engines.above.repeat import visits
from prefdiff_spark._engines.contract import Eligibility, Engine, Query, Trial
from prefdiff_spark._engines.join.cut import PAIR, USER
from prefdiff_spark._evaluation.tuning import FEWEST_LINKS, Goal, Setting
from prefdiff_spark._evaluation.windows import TimeWindow, back_to_back, in_windows
from prefdiff_spark._links.clock import ends_of, starts_of_shares
from prefdiff_spark._links.rows import Role, is_a
from prefdiff_spark._ranker.candidates import MAIN_LENGTH
from prefdiff_spark._ranker.facts import facts_of
from prefdiff_spark._ranker.features import feature_table
from prefdiff_spark._runtime.frames import keep, to_arrow

WINDOW_SHARE = 1 / 40  # of the links, or of the visits
# Each window costs a graph of its own. So a large log takes only as many as make so many links.
FEWEST_WINDOWS = 2
MOST_WINDOWS = 5
LINKS_OF_ALL_WINDOWS = 25_000_000
SAMPLE_USERS = 2000  # of each window. With up to 220 candidates each, that bounds the driver.


class Backtests:
    """Of some tuned settings. Window w of split s, where 0 is the latest, has one engine's split
    number s × MOST_WINDOWS + w.
    """

    def __init__(
        self,
        engine: Engine,
        settings: Sequence[Setting],
        goal: Goal,
        execution: Execution,
        cache: ExitStack,
    ) -> None:
        self._table: DataFrame | None = None
        self._trials: list[list[int]] = [[] for _ in settings]  # of each setting, by window
        splits = {split for split, _ in settings if engine.sizes[split].links >= FEWEST_LINKS}
        windows = _windows(engine, splits, goal.keep_seen) if splits else {}
        if not windows:
            return
        rows = engine.unmerged.where(is_a(Role.SEEN))
        nth = F.explode(F.sequence(F.lit(0), F.lit(max(n % MOST_WINDOWS for n in windows))))
        rows = rows.withColumn("nth", nth)
        rows = rows.withColumn("split", F.col("split") * MOST_WINDOWS + F.col("nth")).drop("nth")
        rows = in_windows(rows, windows)
        past = execution.start(rows, engine.census, len(windows), cache, repeats=goal.keep_seen)

        trials: list[Trial] = []
        shares = {}
        # Longer lists bring more candidates, so fewer users keep the sample to its size.
        sample_users = SAMPLE_USERS * MAIN_LENGTH / max(goal.top, MAIN_LENGTH)
        for numbers, (split, method) in zip(self._trials, settings, strict=True):
            sizes = {n: size for n, size in past.sizes.items() if n // MOST_WINDOWS == split}
            usable = sorted(n for n, size in sizes.items() if size.links and size.probe_users)
            for n in usable:
                numbers.append(len(trials))
                trials.append(past.trial(method, n))
                shares[n] = min(sample_users / sizes[n].probe_users, 1.0)
        if trials:
            eligible = Eligibility(keep_seen=goal.keep_seen)
            query = Query(trials, goal.top, probe_user_share=shares, eligible=eligible)
            self._table = keep(_labelled(past, query, cache, goal.neighbours), cache)

    def sample(self, setting: int) -> pd.DataFrame:
        """window, list (a number for each user in each window), position, is_hit, probe_items,
        the terms and the features. The rows' order does not depend on Spark's.
        """
        trials = self._trials[setting]
        if self._table is None or not trials:
            return pd.DataFrame(columns=["window", "list"])
        table = to_arrow(self._table.where(F.col("trial").isin(trials)))
        order = [(name, "ascending") for name in ("trial", "user", "position")]
        rows = table.sort_by(order).to_pandas()
        lists = rows.groupby(["trial", "user"]).ngroup()
        return rows.assign(window=rows["trial"] - trials[0], list=lists)


def _windows(engine: Engine, splits: set[int], keep_seen: bool) -> dict[int, TimeWindow]:
    table = visits(engine.unmerged) if keep_seen else engine.links
    ends = ends_of(table) if keep_seen else engine.ends
    shares = [WINDOW_SHARE * (n + 1) for n in range(MOST_WINDOWS)]
    starts = starts_of_shares(table, ends, shares)
    windows = {}
    for split in splits:
        count = max(LINKS_OF_ALL_WINDOWS // engine.sizes[split].links, FEWEST_WINDOWS)
        for n, window in enumerate(back_to_back(starts[split][:count])):
            windows[split * MOST_WINDOWS + n] = window
    return windows


def _labelled(engine: Engine, query: Query, cache: ExitStack, neighbours: int | None) -> DataFrame:
    """A user with no hit among the candidates teaches no order, and is left out."""
    of_user = Window.partitionBy(USER)
    probe = probe_pairs(engine.targets(query), query.eligible.keep_seen)
    probe = probe.withColumn("probe_items", F.count("*").over(of_user))
    facts = facts_of(engine, query, cache)
    rows = feature_table(engine, query, facts, cache, neighbours).join(probe, PAIR, "left")
    labels = {
        "is_hit": F.isnotnull("probe_items"),
        "probe_items": F.max("probe_items").over(of_user),
    }
    rows = rows.withColumns(labels).where(F.isnotnull("probe_items"))
    # No id reaches the driver, so a row's size is fixed.
    return rows.withColumn("user", F.xxhash64(F.col("user").cast("string"))).drop("item", "reason")
