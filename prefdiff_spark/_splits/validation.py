"""The links that tuning holds out of the training links, and the users that it scores."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Literal

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Engine, Holdout, Sample
from prefdiff_spark._engines.degrees import Size, sizes_among
from prefdiff_spark._links.clock import ends_of, starts_of_shares
from prefdiff_spark._links.crawlers import Crawlers
from prefdiff_spark._links.rows import Role, cut_anew, is_a, probe_if, visits
from prefdiff_spark._runtime.frames import by_split
from prefdiff_spark._splits.by_time import TimeWindow, in_windows

# A random tenth of the links, the latest tenth, each user's latest tenth, or the latest tenth of
# the visits, whether or not they repeat a link.
ValidationName = Literal["random", "time", "last", "visits"]

VALIDATION_SHARE = 0.1
VALIDATION_USERS = 1000, 30_000  # as many between these as take so many steps a round:
VALIDATION_STEPS = 5e9
ENOUGH_PROBES = 30_000  # but no more users than hold about so many held-out links
GOLDEN = (5**0.5 - 1) / 2


def validation_engine(engine: Engine, how: ValidationName, seed: int, cache: ExitStack) -> Engine:
    """A tenth need not be exact here, so each link can tell for itself, with no sort."""
    crawlers = crawlers_under(engine, how)
    if how == "random":
        # The 0 gives every split the tenth that a graph of its own would have.
        hashed = F.xxhash64(F.lit(seed), F.lit(0), F.col("user").cast("string"))
        offset = F.when(~crawlers.include_user, F.abs(hashed / 2.0**63))
        return engine.holding_out(Holdout(offset, _is_in_random_tenth, timed=False), cache)

    if how != "last":
        starts = starts_of_latest(engine, how, [VALIDATION_SHARE])
        windows = {split: (split, TimeWindow(start)) for split, (start,) in starts.items()}
        return engine_in_windows(engine, windows, how, cache)

    wanted = F.greatest(F.round(F.size("times") * VALIDATION_SHARE), F.lit(1)).cast("int")
    start = F.greatest(F.sort_array("times", False)[wanted - 1], F.array_min("times") + 1)
    if _links_will_do(engine, how):
        return engine.holding_out(Holdout(start, _is_late, timed=True), cache)
    times = engine.links.groupBy("split", "user").agg(F.collect_list("time").alias("times"))
    rows = engine.rows.where(is_a(Role.SEEN))
    rows = rows.join(times.withColumn("start", start).drop("times"), ["split", "user"], "inner")
    rows = rows.withColumn("role", probe_if(F.col("time") >= F.col("start"))).drop("start")
    rows = rows.where(is_a(Role.SEEN) | ~crawlers.include_user)
    return engine.another(rows, engine.census, engine.n_splits, cache)


def engine_in_windows(
    engine: Engine,
    windows: Mapping[int, tuple[int, TimeWindow]],
    how: ValidationName,
    cache: ExitStack,
) -> Engine:
    """Each new split is cut from an old one's training rows, and has a window's as its probes.

    A crawler keeps its training links, and has no probe link, so it is in no sample.
    """
    cut_from = {new: old for new, (old, _) in windows.items()}
    spans = {new: window for new, (_, window) in windows.items()}
    if _links_will_do(engine, how):
        start = by_split({new: window.start for new, window in spans.items()})
        end = by_split({new: window.end for new, window in spans.items()})
        return engine.holding_out(Holdout(start, _is_late, True, cut_from, end), cache)

    is_crawler = crawlers_under(engine, how).include_user
    rows = engine.rows.where(is_a(Role.SEEN)).withColumn("is_crawler", is_crawler)
    rows = in_windows(cut_anew(rows, cut_from), spans)
    rows = rows.where(is_a(Role.SEEN) | ~F.col("is_crawler")).drop("is_crawler")
    return engine.another(rows, engine.census, max(windows) + 1, cache, repeats=how == "visits")


def crawlers_under(engine: Engine, how: ValidationName) -> Crawlers:
    if how in ("random", "last"):  # no window, so a busy week decides nothing
        return engine.crawlers("degree")
    return engine.crawlers("visits" if how == "visits" else "links")


def starts_of_latest(
    engine: Engine, how: ValidationName, shares: Sequence[float]
) -> dict[int, list[int]]:
    """By split, where these shares of the links, or of the visits, begin. No crawler counts."""
    crawlers = crawlers_under(engine, how)
    table = crawlers.left_out_of(visits(engine.rows) if how == "visits" else engine.links)
    ends = ends_of(table) if how == "visits" or crawlers else engine.ends
    return starts_of_shares(table, ends, shares)


def sample_of(
    engine: Engine, splits: Iterable[int], crawlers: Crawlers, most: int | None = None
) -> tuple[Sample, Mapping[int, Size]]:
    """The probe users to score, and the sizes with only those counted."""
    sample = Sample(
        {n: _share_to_score(engine.sizes[n], crawlers.rows_in(n), most) for n in splits}
    )
    if min(sample.shares.values(), default=1) == 1:
        return sample, engine.sizes
    users = engine.users.where(sample.includes(F.lit(True), F.lit(True)))
    return sample, sizes_among(users, engine.sizes)


def _links_will_do(engine: Engine, how: ValidationName) -> bool:
    """If not, rows are sorted out before merging: a late one may be a visit, or raise a weight."""
    has_weights = "weight" in engine.rows.columns
    return how != "visits" and not has_weights and not crawlers_under(engine, how)


def _is_in_random_tenth(offset: Column, index: Column, _time: Column) -> Column:
    """Steps of the golden ratio take close to a tenth of each user's links.

    A user with no offset keeps all.
    """
    return F.coalesce((offset + index * GOLDEN) % 1 < VALIDATION_SHARE, F.lit(False))


def _is_late(start: Column, _index: Column, time: Column) -> Column:
    return time >= start


def _share_to_score(size: Size, crawled: int, most: int | None) -> float:
    """A user costs a pass over the links or the paths, and one over the items for each sink."""
    steps = min(4 * size.paths / size.users, size.links) + 25 * size.items
    probes_per_user = VALIDATION_SHARE * max(size.links - crawled, size.users) / size.probe_users
    wanted = min(VALIDATION_STEPS / steps, ENOUGH_PROBES / probes_per_user)
    users = np.clip(wanted, *VALIDATION_USERS).item()
    return min(min(users, most or users) / size.probe_users, 1.0)
