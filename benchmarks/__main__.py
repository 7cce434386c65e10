"""Run us, the ALS peer and the floor in turn, and print times, ratios and memory."""

import argparse
import shutil
import sys
from pathlib import Path

import pandas as pd

from benchmarks import kernel
from benchmarks.data import Data
from benchmarks.measure import Measure, measure
from benchmarks.verify import verify

EPSILON = -0.85
GIVEN = ("--epsilon", EPSILON)


class Bench:
    def __init__(self, data: Data, work: Path, ranks: list[int]) -> None:
        self.data, self._work, self.ranks = data, work, ranks

    def ours(self, name: str, job: str, links: Path, *flags: object) -> Measure:
        script = Path(__file__).parents[1] / "jobs" / f"{job}.py"
        return self._run(name, script, "--input", links, *flags, "--output", self._work / name)

    def peer(self, name: str, job: str, links: Path, *more: object) -> Measure:
        return self._run(name, "-m", "benchmarks.peers", job, links, self._work / name, *more)

    def beside_als(self, name: str, links: Path | None = None) -> Measure:
        numbered = self.data.links(name)
        ours = self.ours(name, "recommend", links or numbered, *GIVEN)
        for rank in self.ranks:
            ratio(ours, self.peer(f"{name}-als-{rank}", "als", numbered, rank))
        ratio(ours, self.peer(f"{name}-floor", "floor", numbered))
        return ours

    def verified(self, name: str, source: str, *flags: object, users: int = 0) -> Measure:
        """For so many users, or for all."""
        links, served = self.data.links(source), None
        if users:
            chosen = self.data.some_users(source, users)
            flags, served = (*flags, "--users", chosen), pd.read_parquet(chosen)["user"].to_numpy()
        ours = self.ours(name, "recommend", links, *GIVEN, *flags)
        print(f"  {verify(links, ours.out, EPSILON, served)}")
        return ours

    def _run(self, name: str, *arguments: object) -> Measure:
        shutil.rmtree(self._work / name, ignore_errors=True)
        result = measure([sys.executable, *map(str, arguments)], self._work / name)
        print(f"{name:<22}{result}", flush=True)
        return result


def ratio(one: Measure, other: Measure) -> None:
    print(f"  {one.out.name} / {other.out.name} = {one.seconds / other.seconds:.2f}", flush=True)


def movielens(bench: Bench) -> None:
    links = bench.data.real / "ml-1m/ratings.parquet"
    given = bench.beside_als("ml-1m", links)
    ratio(bench.ours("ml-1m-auto", "recommend", links), given)
    one = bench.ours("ml-1m-evaluate", "evaluate", links, *GIVEN)
    ratio(bench.ours("ml-1m-sweep", "evaluate", links, "--epsilon", "-1:0:0.05"), one)


def sparse(bench: Bench) -> None:
    given = bench.beside_als("gowalla")
    ratio(bench.ours("gowalla-auto", "recommend", bench.data.links("gowalla")), given)
    bench.beside_als("sparse")


def scale(bench: Bench) -> None:
    links = bench.data.links("20m")
    small, given = bench.verified("2m", "2m"), bench.beside_als("20m")
    print(f"  {verify(links, given.out, EPSILON)}")
    ratio(given, small)
    ratio(bench.verified("20m-users", "20m", users=1000), given)
    ratio(bench.ours("20m-explain", "recommend", links, *GIVEN, "--explain", 3), given)
    ratio(bench.ours("20m-evaluate", "evaluate", links, *GIVEN), given)
    ratio(bench.verified("100m", "100m"), given)


def text(bench: Bench) -> None:
    csv, parquet = bench.data.csv("20m"), bench.verified("20m", "20m")
    ratio(bench.ours("20m-csv", "recommend", csv, *GIVEN), parquet)


def awkward(bench: Bench) -> None:
    for name in ("wide-user", "hub-item", "million-items"):
        bench.verified(name, name)
    # A task indexes the links from both sides, at 8 bytes each: 800 MB here.
    bench.verified("tenfold", "100m", "--task-memory", "76m", users=1000)


def study(bench: Bench) -> None:
    links = bench.data.real / "ml-100k/u.data"
    ours = bench.ours("study", "study", links, "--min-rating", 3)
    ratio(ours, bench.peer("ml-100k-als", "als", bench.data.links("ml-100k"), 10))


def on_gowalla(bench: Bench, name: str, *flags: object) -> None:
    links, probe = bench.data.links("gowalla"), bench.data.links("gowalla-test")
    out = bench.ours(name, "evaluate", links, "--probe", probe, "--top", 20, *flags).out
    print(pd.read_parquet(out / "summary")[["method", "epsilon", "recall", "ndcg"]])


def accuracy(bench: Bench) -> None:
    on_gowalla(bench, "gowalla-accuracy", "--method", "pd,item-cf,popularity")
    links, probe = bench.data.links("gowalla"), bench.data.links("gowalla-test")
    for rank in bench.ranks:
        out = bench.peer(f"gowalla-als-{rank}-accuracy", "als_accuracy", links, rank, probe).out
        print(f"  {(out / 'accuracy.json').read_text()}")


def neighbours(bench: Bench) -> None:
    on_gowalla(bench, "gowalla-exact", "--epsilon", -0.2)
    for count in (20, 200):
        on_gowalla(bench, f"gowalla-{count}", "--epsilon", -0.2, "--neighbours", count)
    links, pairs = bench.data.links("sparse"), {"columns": ["user", "item"]}
    exact = bench.ours("sparse-exact", "recommend", links, *GIVEN)
    wanted = pd.read_parquet(exact.out / "recommendations", **pairs)
    for count in (20, 200):
        ours = bench.ours(f"sparse-{count}", "recommend", links, *GIVEN, "--neighbours", count)
        found = wanted.merge(pd.read_parquet(ours.out / "recommendations", **pairs))
        print(f"  {len(found) / len(wanted):.1%} of the exact lists' items")


def kernels(_: Bench) -> None:
    kernel.report()


SUITES = {
    suite.__name__: suite
    for suite in (movielens, sparse, scale, text, awkward, study, accuracy, neighbours, kernels)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"Any of {', '.join(SUITES)}. Default: all.")
    parser.add_argument(
        "--data", type=Path, required=True, help="Holds ml-100k, ml-1m and gowalla."
    )
    parser.add_argument("--work", type=Path, default=Path("out/benchmarks"))
    parser.add_argument("--als-64", action="store_true", help="Time ALS at rank 64 too.")
    options = parser.parse_args()
    if strangers := {*options.suites} - {*SUITES}:
        parser.error(f"there is no suite {strangers.pop()}")
    bench = Bench(Data(options.data, options.work), options.work, [10, *[64] * options.als_64])
    for suite in options.suites or SUITES:
        SUITES[suite](bench)


if __name__ == "__main__":
    main()
