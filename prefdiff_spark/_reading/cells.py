"""From lines to cells, for each text format.

Every parser gives `file`, `content`, `span`, `utf8`, `fault` (why the row is malformed, or null)
and a column of text for each role.
"""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._reading.dialect import SPACES
from prefdiff_spark._reading.failures import EXCERPT_LENGTH
from prefdiff_spark._reading.layout import REMARK, Layout
from prefdiff_spark._reading.lines import join_quoted_lines, numbered, so_far
from prefdiff_spark._reading.options import MAX_LINE_BYTES
from prefdiff_spark._reading.values import trimmed


def parse(lines: DataFrame, layout: Layout) -> DataFrame:
    if layout.multiline:
        lines = join_quoted_lines(lines, layout.dialect, layout.line_end)
    rows = lines.where(~layout.dialect.is_blank(F.col("content")))
    too_long = F.octet_length("content") > MAX_LINE_BYTES
    limit = f"is longer than {MAX_LINE_BYTES // 2**20} MiB"
    rows = rows.withColumn("fault", F.when(too_long, limit))
    parsers = {"csv": _delimited, "jsonl": _jsonl, "adjacency": _adjacency, "netflix": _netflix}
    return parsers[layout.format](rows, layout)


def _delimited(rows: DataFrame, layout: Layout) -> DataFrame:
    dialect, (least, most) = layout.dialect, layout.width
    content = F.col("content")
    cells = {role: F.get("cells", at) for role, at in layout.positions}
    misfit = f"does not have {most} cell(s) like the rest (see --separator, --quotes, --format)"
    fault = F.when(~dialect.fits(content, least, most), misfit)
    if layout.multiline:
        unclosed = "has a quote that does not close its cell (--quotes none reads quotes as text)"
        tidy = dialect.fits(content, least, most, tidy=True)
        stray = ((F.col("span") > 1) & ~tidy) | dialect.ends_inside_quotes(content)
        fault = F.when(stray, unclosed).otherwise(fault)
    for role, cell in cells.items():
        half = F.when(dialect.is_half_escaped(cell), f"has a {role} that is only partly escaped")
        fault = F.coalesce(fault, half)
    values = {role: dialect.value(cell) for role, cell in cells.items()}
    split = rows.withColumn("cells", dialect.split(content))
    return split.withColumns({"fault": F.coalesce("fault", fault), **values}).drop("cells")


def _jsonl(rows: DataFrame, layout: Layout) -> DataFrame:
    keys = {role: layout.names[at] for role, at in layout.positions}
    broken = "\0broken"
    schema = T.StructType([T.StructField(key, T.StringType()) for key in [*keys.values(), broken]])
    options = {"columnNameOfCorruptRecord": broken}
    parsed = rows.withColumn("object", F.from_json("content", schema, options))
    not_object = F.col("object").isNull() | F.col("object")[broken].isNotNull()
    # Spark reads the first of several objects on a line, and says nothing of the rest.
    several = F.json_array_length(F.concat(F.lit("["), F.col("content"), F.lit("]")))
    crowded = F.col("content").rlike(r"\}\s*,?\s*\{") & ~several.eqNullSafe(1)
    values = {role: trimmed(F.col("object")[key]) for role, key in keys.items()}
    fault = F.when(not_object | crowded, "is not one JSON object")
    return parsed.withColumns({"fault": F.coalesce("fault", fault), **values}).drop("object")


def _adjacency(rows: DataFrame, layout: Layout) -> DataFrame:
    content = F.col("content")
    remark = F.when(content.rlike(REMARK), "is a comment among the rows")
    rows = rows.withColumn("fault", F.coalesce("fault", remark))
    line = trimmed(content) if layout.dialect.separator == SPACES else content
    cells = rows.withColumn("cells", F.split(line, layout.dialect.gap))
    items = F.array_compact(F.transform(F.slice("cells", 2, F.size("cells")), trimmed))
    users = cells.withColumns({"user": trimmed(F.get("cells", 0)), "items": items})
    # Each link carries a copy of its line, so a whole one would cost the square of its length.
    brief = users.withColumn("content", F.substring(content, 1, EXCERPT_LENGTH + 1))
    return brief.select(*rows.columns, "user", F.explode_outer("items").alias("item"))


def _netflix(rows: DataFrame, layout: Layout) -> DataFrame:
    heading = trimmed(F.regexp_extract("content", r"\A([^,:]+):\s*\z", 1))
    marked = numbered(rows).withColumn("heading", heading)
    ratings = marked.withColumn("item", so_far(F.last("heading", ignorenulls=True)))
    parsed = _delimited(ratings.where(F.col("heading").isNull()), layout)
    orphan = F.when(F.col("item").isNull(), "comes before any `movie:` line")
    return parsed.withColumn("fault", orphan.otherwise(F.col("fault")))
