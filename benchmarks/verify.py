"""Check a sample of pd's lists against SciPy's sparse products."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

TOP, SAMPLE = 50, 20


def verify(links: Path, result: Path, epsilon: float, served: np.ndarray | None = None) -> str:
    table = pd.read_parquet(links)
    a = sparse.csr_array((np.ones(len(table)), (table["user"], table["item"])))
    k_o, k_u = a.sum(axis=0), a.sum(axis=1)
    sink = np.maximum(k_o, 1) ** epsilon
    m = np.maximum(a @ sink, 1e-300)
    served = np.flatnonzero(k_u) if served is None else served
    users = [served[k_u[served].argmax()], *np.random.default_rng(0).choice(served, SAMPLE - 1)]
    lists = pd.read_parquet(result / "recommendations", filters=[("user", "in", users)])
    worst, same = 0.0, 0
    for user in users:
        held = a[[user]].toarray()[0]
        scores = (a @ (held / np.maximum(k_o, 1)) / m) @ a * sink
        items = np.flatnonzero((k_o > 0) & (held == 0))
        expected = items[np.lexsort((items, -k_o[items], -scores[items].astype(np.float32)))][:TOP]
        own = lists[lists["user"] == user].sort_values("rank")
        if len(own) != len(expected) or not own["item"].is_unique or held[own["item"]].any():
            raise SystemExit(f"User {user} has a wrong list in {result}")
        errors = [own["score"] - scores[own["item"]], scores[own["item"]] - scores[expected]]
        worst = max(worst, np.abs(errors).max() / scores[expected].max())
        same += (own["item"] == expected).all()
    if worst > 1e-4:
        raise SystemExit(f"A score in {result} is off by {worst:.1e}")
    return f"{len(users)} lists right to {worst:.0e} of their best score, {same} in the same order"
