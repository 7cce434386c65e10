import pytest
from pyspark.sql.types import DoubleType, IntegerType, StringType

from prefdiff_spark._reading import read_side_table

INT, TEXT = IntegerType(), StringType()


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        ("7\n007\n99999999999\n", {"item": INT}, [(7,), (None,), (None,)]),
        ("item\nAbbey Road\nHey, Jude\n", {"item": TEXT}, [("Abbey Road",), ("Hey, Jude",)]),
        ("user;epsilon\n1;-0,5\n2;\n", {"user": INT}, [(1, -0.5), (2, None)]),
        (
            "1|Up, Up (1999)|0|1\n2|Down|1|0\n",
            {"item": INT, "title": TEXT},
            [(1, "Up, Up (1999)"), (2, "Down")],
        ),
        ("item\n", {"item": INT}, []),
    ],
    ids=["unfit ids", "names", "epsilon", "titles", "empty"],
)
def test_side_tables(spark, write, cleanup, content, columns, expected):
    optional = {"epsilon": DoubleType()} if "user" in columns else {}
    path = str(write(content))
    rows = read_side_table(spark, path, columns, optional, cleanup=cleanup)
    assert sorted(map(tuple, rows.collect()), key=str) == expected
