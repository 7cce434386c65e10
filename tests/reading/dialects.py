"""Random tables of links, saved in random dialects."""

import random

SEPARATORS = [",", ";", "\t", "|", "::", " "]
HEADERS = [
    None,
    ("user", "item", "rating"),
    ("userID", "movieId", "Rating"),
    ("User-ID", "ISBN", "Book-Rating"),
    ("user_id:token", "item_id:token", "rating:float"),
    ("CustomerID", "SKU", "stars"),
]
ENCODINGS = ["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]
AWKWARD = ["é", "ü", " ", ",", ";", "|", '"', "\t", "\n", "'", "::"]


def random_table(seed: int) -> tuple[bytes, list[tuple[str, str, float]]]:
    """A file, and the (user, item, rating) of each of its rows."""
    draw = random.Random(seed)
    separator, header = draw.choice(SEPARATORS), draw.choice(HEADERS)
    escaped_quote = draw.choice(['""', '\\"'])
    quote_all, comma, padded, trailing, gaps = (draw.random() < 0.3 for _ in range(5))
    line_end = draw.choice(["\n", "\r\n", "\r"])
    awkward = [text for text in draw.sample(AWKWARD, 3) if text != "\n" or line_end == "\n"]

    def ids(prefix):
        kind = draw.choice(["number", "zeros", "code", "awkward"])
        for number in draw.sample(range(1, 5000), 8):
            odd = draw.choice([*awkward, "", "", ""])
            spellings = {
                "number": f"{number}",
                "zeros": f"{number:07}",
                "code": f"{prefix}{number}",
            }
            yield spellings.get(kind, f"{prefix}{odd}x{number}")

    def cell(text):
        if quote_all or any(mark in text for mark in (separator, '"', "\n", "\t")):
            text = '"' + text.replace('"', escaped_quote) + '"'
        return f" {text}  " if padded else text

    users, items = list(ids("u")), list(ids("i"))
    links = [
        (draw.choice(users), draw.choice(items), draw.randint(1, 10) / 2)
        for _ in range(draw.randint(10, 40))
    ]
    rows = [(u, i, f"{r:g}".replace(".", "," if comma else ".")) for u, i, r in links]
    order = draw.sample(range(3), 3) if header else range(3)
    lines = [draw.choice(["Ratings of March", "# exported at night"])] * (draw.random() < 0.3)
    lines = lines if header else [line for line in lines if line.startswith("#")]
    for row in [header, *rows] if header else rows:
        lines.append(separator.join(cell(row[at]) for at in order) + separator * trailing)
        if gaps and draw.random() < 0.2:
            lines.append(draw.choice(["", separator * 2]))
    text = line_end.join(lines) + line_end * draw.randint(0, 2)
    return text.encode(draw.choice(ENCODINGS)), links
