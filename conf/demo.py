"""The demo's generated data, and a look at its result: demo.py links FILE | show FILE DIR."""

import random
import sys
from pathlib import Path

import pandas as pd

DISHES = {
    "baker": "bread croissant brioche bagel scone focaccia pretzel strudel babka canele",
    "griller": "burger steak ribs kebab brisket chorizo satay yakitori picanha elote",
    "noodler": "ramen pad-thai pho udon laksa soba japchae dan-dan khao-soi bun-cha",
    "gardener": "salad hummus falafel ratatouille gazpacho dal tabbouleh caponata borscht kimchi",
}
STAPLES = ["pizza", "fries", "ice-cream"]


def links(file: str) -> None:
    """Each reader likes a few staples, much of one cuisine, and a little of another."""
    draw, rows = random.Random(0), []
    for taste, dishes in DISHES.items():
        for number in range(1, 81):
            other = DISHES[draw.choice(list(DISHES))].split()
            liked = [
                dish for at, dish in enumerate(dishes.split()) if draw.random() < 0.7 - at / 16
            ]
            liked += [dish for dish in STAPLES if draw.random() < 0.6] + [draw.choice(other)]
            rows += [(f"{taste}-{number:02}", dish) for dish in dict.fromkeys(liked)]
    Path(file).parent.mkdir(exist_ok=True)
    pd.DataFrame(rows, columns=["user", "item"]).to_csv(file, index=False)


def show(file: str, result: str) -> None:
    held, lists = pd.read_csv(file), pd.read_parquet(f"{result}/recommendations")
    for user in (f"{taste}-01" for taste in DISHES):
        print(f"\n{user} likes {', '.join(held[held['user'] == user]['item'])}")
        for row in lists[lists["user"] == user].sort_values("rank").itertuples():
            because = ", ".join(term["item"] for term in row.because)
            print(f"  {row.rank}. {row.item:<12} {row.score:.3f}  because of {because}")


if __name__ == "__main__":
    {"links": links, "show": show}[sys.argv[1]](*sys.argv[2:])
