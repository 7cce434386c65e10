"""Generated logs with times: tables of user, item and second."""

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from tests.dense import frame

DAY = 86_400
START = 1_700_000_000 // DAY * DAY


def fashions(seed, rows=2400, users=400, items=120, days=60):
    """Most rows go to an item that came out in the last four days, which no diffusion can see."""
    random = np.random.default_rng(seed)
    day = np.sort(random.uniform(0, days, rows))
    newest = (day / days * items).astype(int)
    recent = np.maximum(newest - random.integers(0, 4 * items // days, rows), 0)
    item = np.where(random.random(rows) < 0.7, recent, random.integers(0, newest + 1))
    second = START + (day * DAY).astype(int)
    return pd.DataFrame({"user": random.integers(0, users, rows), "item": item, "second": second})


def with_habits(log, seed):
    """Two rows in five repeat one of their user's earlier items instead."""
    random, earlier, items = np.random.default_rng(seed), {}, []
    for user, item in zip(log["user"], log["item"], strict=True):
        history = earlier.setdefault(user, [])
        items.append(random.choice(history) if history and random.random() < 0.4 else item)
        history.append(items[-1])
    return log.assign(item=items)


def events_frame(spark, log):
    table = frame(spark, log.values.tolist(), "user long, item long, second long")
    return table.select("user", "item", F.timestamp_seconds("second").alias("time"))
