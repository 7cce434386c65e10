"""The benchmarks' inputs, made once in the work folder."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet as pq

GENERATED = {
    "2m": (13_800, 27_000, 2_000_000),
    "20m": (138_000, 27_000, 20_000_000),
    "100m": (690_000, 27_000, 100_000_000),
    "sparse": (100_000, 200_000, 2_000_000),
}


class Data:
    def __init__(self, real: Path, work: Path) -> None:
        self.real, self._folder = real, work / "inputs"
        self._folder.mkdir(parents=True, exist_ok=True)

    def links(self, name: str) -> Path:
        """Parquet, with integer ids."""
        path, draft = self._folder / name, self._folder / f"{name}.draft"
        if not path.exists():
            if name in GENERATED:
                sizes = map(str, GENERATED[name])
                command = [sys.executable, "-m", "benchmarks.generate", *sizes, str(draft)]
                subprocess.run(command, check=True, capture_output=True)
            else:
                self._table(name).astype("int32").to_parquet(draft, index=False)
            draft.rename(path)
        return path

    def csv(self, name: str) -> Path:
        path = self._folder / f"{name}.csv"
        if not path.exists():
            pyarrow.csv.write_csv(pq.read_table(self.links(name)), path)
        return path

    def some_users(self, name: str, count: int) -> Path:
        path = self._folder / f"{name}-{count}-users"
        users = np.random.default_rng(0).choice(GENERATED[name][0], count, replace=False)
        pd.DataFrame({"user": users}).to_parquet(path)
        return path

    def _table(self, name: str) -> pd.DataFrame:
        if name == "ml-100k":
            rows = pd.read_table(self.real / "ml-100k/u.data", names=["user", "item", "stars", "t"])
            return rows[rows["stars"] >= 3][["user", "item"]]
        if name == "ml-1m":
            rows = pd.read_parquet(self.real / "ml-1m/ratings.parquet")
            return pd.DataFrame(
                {"user": rows.iloc[:, 0].factorize()[0], "item": rows.iloc[:, 1].factorize()[0]}
            )
        if name in ("gowalla", "gowalla-test"):
            file = self.real / "gowalla" / ("train.txt" if name == "gowalla" else "test.txt")
            lines = map(str.split, file.read_text().splitlines())
            return pd.DataFrame(
                [(u, i) for u, *items in lines for i in items], columns=["user", "item"]
            )
        return pd.DataFrame(
            dict(zip(["user", "item"], _awkward(name), strict=True))
        ).drop_duplicates()


def _awkward(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Generated graphs of the shapes that break recommenders."""
    random = np.random.default_rng(0)

    def uniform(users: int, items: int, each: int) -> tuple[np.ndarray, np.ndarray]:
        return np.repeat(np.arange(users), each), random.integers(items, size=users * each)

    if name == "wide-user":
        users, items = uniform(20_000, 120_000, 20)
        return np.append(users, np.zeros(100_000, int)), np.append(items, np.arange(100_000))
    if name == "hub-item":
        users, items = uniform(1_000_000, 20_000, 4)
        return np.append(users, np.arange(1_000_000)), np.append(items, np.zeros(1_000_000, int))
    users, items = uniform(200_000, 1_000_000, 15)
    return np.append(users, np.arange(1_000_000) // 5), np.append(items, np.arange(1_000_000))
