"""Learn a ranker from backtests within the training rows, and find out whether it helps."""

import logging
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prefdiff_spark._engines import Execution
from prefdiff_spark._engines.contract import Engine
from prefdiff_spark._evaluation.splits import SplitName
from prefdiff_spark._evaluation.tuning import Goal, Setting, Tuning, tune, with_rerank
from prefdiff_spark._method.method import with_values
from prefdiff_spark._ranker import model as models
from prefdiff_spark._ranker.backtests import Backtests
from prefdiff_spark._ranker.features import features, terms
from prefdiff_spark._ranker.model import Model
from prefdiff_spark._runtime.stages import stage

log = logging.getLogger(__name__)

FEWEST_USERS = 20  # with a hit among their candidates: to learn from, and in the window held back


@dataclass(frozen=True)
class Ranker:
    """A model, or the reason why the lists do without one."""

    model: Model | None  # None where the ranker stands aside
    why: str
    gain: float | None = None  # in NDCG on the window held back, as a share of the method's own
    importance: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Fitted:
    tuning: Tuning
    ranker: Ranker | None  # None unless the setting asks for one

    @property
    def model(self) -> Model | None:
        return self.ranker.model if self.ranker else None

    @property
    def ranker_record(self) -> dict[str, Any] | None:
        """For the manifest, and for the library's results."""
        if (ranker := self.ranker) is None:
            return None
        used = ranker.model is not None
        importance = dict(ranker.importance or {})
        return {"used": used, "why": ranker.why, "gain": ranker.gain, "features": importance}


def fit(
    engine: Engine, how: SplitName, settings: Collection[Setting], goal: Goal, execution: Execution
) -> dict[Setting, Fitted]:
    """Tune each setting, and learn a ranker for each that asks for one."""
    asking = [(split, method) for split, method in settings if method.rerank]
    if asking:
        models.lightgbm()
    tunings = tune(engine, how, settings, goal, execution)
    rankers: dict[Setting, Ranker] = {}
    if asking:
        with stage("Learning the ranker"), ExitStack() as cache:
            tuned = [(split, tunings[split, method].method) for split, method in asking]
            backtests = Backtests(engine, tuned, goal, execution, cache)
            for number, setting in enumerate(asking):
                rankers[setting] = ranker = learn(backtests.sample(number), goal)
                _log(ranker)

    if goal.keep_seen:
        # These were tuned on visits, for a ranker. Without one, they tune as if none was asked.
        aside = {
            (split, method): (split, with_values(method, {"rerank": False}))
            for (split, method), ranker in rankers.items()
            if ranker.model is None
        }
        missing = [plain for plain in aside.values() if plain not in tunings]
        tunings |= tune(engine, how, missing, goal, execution)
        for setting, plain in aside.items():
            tunings[setting] = with_rerank(tunings[plain], True)
    return {setting: Fitted(tunings[setting], rankers.get(setting)) for setting in settings}


def learn(sample: pd.DataFrame, goal: Goal) -> Ranker:
    """Try a model on the latest window. If it helps there, learn again with that window too."""
    is_latest = sample["window"] == 0
    if (
        min(sample["list"][is_latest].nunique(), sample["list"][~is_latest].nunique())
        < FEWEST_USERS
    ):
        return Ranker(None, "there is too little to learn from")

    sample = sample.assign(gain=_gains(sample, goal.top))
    held_back = sample[is_latest]
    earlier = sample[~is_latest]
    rising = {name: feature.rising for name, feature in features(goal.keep_seen).items()}
    fit_to = partial(models.fit, terms=list(terms(goal.keep_seen)), rising=rising, seed=goal.seed)
    tried = fit_to(earlier)
    with_ranker = _total_ndcg(held_back, models.predict(tried, held_back), goal.top)
    without = _total_ndcg(held_back, -held_back["position"].to_numpy(), goal.top)
    gain = round(with_ranker / without - 1, 6) if without else None
    if with_ranker <= without:
        why = f"it does not raise NDCG on the window held back ({gain or 0:+.1%})"
        return Ranker(None, why, gain, tried.importance)
    final = fit_to(sample)
    change = "from 0" if gain is None else f"by {gain:+.1%}"
    return Ranker(final, f"it raises NDCG on the window held back {change}", gain, final.importance)


def _gains(sample: pd.DataFrame, top: int) -> pd.Series:
    """What each candidate adds to its user's NDCG if it is listed first."""
    possible = np.minimum(sample["probe_items"], top)
    ideal = np.cumsum(1 / np.log2(np.arange(possible.max()) + 2))
    return sample["is_hit"] / ideal[possible - 1]


def _total_ndcg(sample: pd.DataFrame, scores: np.ndarray, top: int) -> float:
    """Summed over users. Those who are not in the sample have no hit, and would add 0."""
    rank = pd.Series(scores, sample.index).groupby(sample["list"]).rank("first", ascending=False)
    return float((sample["gain"] / np.log2(rank + 1))[rank <= top].sum())


def _log(ranker: Ranker) -> None:
    verdict = "stands aside" if ranker.model is None else "is used"
    line = f"The ranker {verdict}: {ranker.why}"
    if ranker.importance:
        first = list(ranker.importance.items())[:5]
        line += "\n  What mattered most: " + ", ".join(f"{name} {part:.0%}" for name, part in first)
    log.info("%s", line)
