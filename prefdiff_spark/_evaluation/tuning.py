"""Choose the parameters that were left out, on links held out of the training links."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from math import inf

from prefdiff_spark._engines import Execution
from prefdiff_spark._engines.above import repeat
from prefdiff_spark._engines.contract import Eligibility, Engine, Query, Ranking, Trial
from prefdiff_spark._engines.degrees import Size
from prefdiff_spark._evaluation.comparison import ACCURACY, compare_pairs
from prefdiff_spark._evaluation.metrics import LOWER_IS_BETTER, measure
from prefdiff_spark._evaluation.search import Search
from prefdiff_spark._evaluation.splits import SplitName
from prefdiff_spark._evaluation.validation import ValidationName, sample_of, validation_engine
from prefdiff_spark._method.equations import HALF_LIVES
from prefdiff_spark._method.method import Method, half_lives_in, untuned, with_fallback, with_values
from prefdiff_spark._runtime.stages import stage

log = logging.getLogger(__name__)

# Below these, the best point of a grid is mostly chance.
FEWEST_LINKS = 1000
FEWEST_VALIDATION_USERS = 20
MOST_USERS_ON_VISITS = 3000  # the lists of `repeat` are rows, for every point of a round

Setting = tuple[int, Method]  # a method on a split


@dataclass(frozen=True)
class Tuning:
    """What tuning chose.

    Attributes:
        method: The method, with a value for every parameter.
        curve: The objective at each setting of the last rounds. It is empty if nothing was left to
            tune, or if the data was too small and the fallback setting was taken.
    """

    method: Method
    curve: Mapping[Method, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Goal:
    objective: str
    top: int
    seed: int
    neighbours: int | None = None
    keep_seen: bool = False


def tune(
    engine: Engine, how: SplitName, settings: Collection[Setting], goal: Goal, execution: Execution
) -> dict[Setting, Tuning]:
    """Values for what each setting leaves open. `how` is the run's own kind of split."""
    # The ranker changes no parameter, unless it changes which links are held out.
    plain = {
        (split, method): (split, with_values(method, {"rerank": method.rerank and goal.keep_seen}))
        for split, method in settings
    }
    tunings = _tune(engine, how, list(dict.fromkeys(plain.values())), goal, execution)
    for (_, method), tuning in tunings.items():
        if untuned(method):
            _log(tuning, goal)
    return {setting: with_rerank(tunings[plain[setting]], setting[1].rerank) for setting in plain}


def with_rerank(tuning: Tuning, rerank: bool) -> Tuning:
    curve = {with_values(m, {"rerank": rerank}): value for m, value in tuning.curve.items()}
    return Tuning(with_values(tuning.method, {"rerank": rerank}), curve)


def _tune(
    engine: Engine, how: SplitName, settings: Sequence[Setting], goal: Goal, execution: Execution
) -> dict[Setting, Tuning]:
    tunings = {(split, method): Tuning(with_fallback(method)) for split, method in settings}
    by_kind = defaultdict(list)
    for split, method in settings:
        if untuned(method) and engine.sizes[split].links >= FEWEST_LINKS:
            by_kind[_validation_for(method, how)].append((split, method))

    again: dict[Setting, Setting] = {}  # with none for each half-life that is not worth taking
    for kind, of_kind in by_kind.items():
        with stage("Tuning"), ExitStack() as cache:
            validation = validation_engine(engine, kind, goal.seed, execution, cache)
            searches = {
                (split, method): Search(method, goal.objective, sharing=goal.neighbours is None)
                for split, method in of_kind
                if split in validation.sizes and _is_enough(validation.sizes[split])
            }
            tuner = _Tuner(validation, goal, searches, kind == "visits", engine.sizes)
            tuner.search()
            tunings |= {
                key: Tuning(search.chosen, search.curve) for key, search in searches.items()
            }
            for (split, method), names in tuner.unproven_half_lives().items():
                again[split, method] = split, with_values(method, dict.fromkeys(names, inf))

    if again:
        retuned = _tune(engine, how, list(again.values()), goal, execution)
        for setting, without in again.items():
            curve = retuned[without].curve or tunings[setting].curve
            tunings[setting] = Tuning(retuned[without].method, curve)
    return tunings


def _validation_for(method: Method, how: SplitName) -> ValidationName:
    if method.rerank or method.name == "repeat":
        return "visits"
    return "time" if half_lives_in(method) else how


class _Tuner:
    """Searches that share one validation engine, and one sample of its users."""

    def __init__(
        self,
        engine: Engine,
        goal: Goal,
        searches: Mapping[Setting, Search],
        keep_seen: bool,
        training: Mapping[int, Size],
    ) -> None:
        self._engine = engine
        self._goal = goal
        self._searches = searches
        self._keep_seen = keep_seen
        # Ranks count among the training links' items, so that a probe set's new ones play no part.
        self._catalogues = {split: size.items for split, size in training.items()}
        most_users = MOST_USERS_ON_VISITS if keep_seen else None
        self._shares, self._sizes = sample_of(engine, {split for split, _ in searches}, most_users)

    def search(self) -> None:
        """Each round scores the next points of all the searches together."""
        engine = self._engine
        goal = self._goal
        while running := {key: one for key, one in self._searches.items() if one.next_points}:
            trials = [
                engine.trial(search.at(point), split, search.weights(point))
                for (split, _), search in running.items()
                for point in search.next_points
            ]
            with ExitStack() as cache:
                ranking = self._rank(trials, cache)
                table = measure(engine, ranking, trials, [goal.top], [goal.objective], self._sizes)
            values = iter(table[goal.objective])
            for search in running.values():
                search.record({point: next(values) for point in search.next_points})

    def unproven_half_lives(self) -> dict[Setting, set[str]]:
        """Those that do not beat none by more than the standard error of the difference.

        None is tried twice: with the other values as chosen, and with those that suit it best.
        """
        unproven = defaultdict(set)
        contests = []
        for setting, search in self._searches.items():
            for name in {*untuned(setting[1])} & {*HALF_LIVES}:
                if search.chosen.parameters[name] == inf:
                    unproven[setting].add(name)
                    continue
                rivals = {with_values(search.chosen, {name: inf}), search.best_without(name)}
                contests += [(setting, name, rival) for rival in rivals]
        metric = self._goal.objective.removesuffix("_all_users")
        if not contests or metric not in ACCURACY:  # the others are no means over users
            return unproven

        pairs = [(key[0], rival, self._searches[key].chosen) for key, _, rival in contests]
        gains = self._gains(pairs, metric)
        for (setting, name, _), (gain, error) in zip(contests, gains, strict=True):
            if not gain > error and name not in unproven[setting]:
                unproven[setting].add(name)
                words = "%s gains %.5f over %s=none, with a standard error of %.5f: taking none"
                log.info(words, self._searches[setting].chosen, gain, name, error)
        return unproven

    def _gains(
        self, pairs: Sequence[tuple[int, Method, Method]], metric: str
    ) -> list[tuple[float, float]]:
        """On each split, what the second method gains over the first, and its standard error."""
        engine = self._engine
        of_pairs = [(engine.trial(one, n), engine.trial(other, n)) for n, one, other in pairs]
        trials = list(dict.fromkeys(trial for pair in of_pairs for trial in pair))
        numbers = [(trials.index(one), trials.index(other)) for one, other in of_pairs]
        with ExitStack() as cache:
            placements = self._rank(trials, cache).placements()
            table = compare_pairs(placements, numbers, self._goal.top, engine.census.items)
        table = table[table["metric"] == metric]
        sign = -1 if metric in LOWER_IS_BETTER else 1
        return list(zip(sign * table["difference"], table["error"], strict=True))

    def _rank(self, trials: Sequence[Trial], cache: ExitStack) -> Ranking:
        query = Query(
            trials,
            self._goal.top,
            probe_user_share=self._shares,
            eligible=Eligibility(keep_seen=self._keep_seen),
            ranking_score=self._goal.objective == "ranking_score",
            among=self._catalogues,
        )
        return repeat.rank(self._engine, query, cache, self._goal.neighbours)


def _is_enough(size: Size) -> bool:
    return size.links >= FEWEST_LINKS / 2 and size.probe_users >= FEWEST_VALIDATION_USERS


def _log(tuning: Tuning, goal: Goal) -> None:
    if not tuning.curve:
        log.warning("Too few links to tune on; taking the fallback, %s", tuning.method)
        return
    lines = [f"Tuned by {goal.objective} at L = {goal.top}: {tuning.method}"]
    for method, value in tuning.curve.items():
        changes = len(method.parameters.items() - tuning.method.parameters.items())
        if changes <= 1:
            lines.append(f"  {method!s:<40} {value:.5f}{'' if changes else '  <'}")
    log.info("%s", "\n".join(lines))
