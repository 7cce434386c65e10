"""Tables of links, and the side tables that go with them, from files as people save them.

The driver looks at the head of each file and proposes a layout. One parallel pass, the survey,
then checks that proposal against every row, and only after it do values get their types.
"""

from prefdiff_spark._reading.failures import explain_failure
from prefdiff_spark._reading.files import input_locations
from prefdiff_spark._reading.options import ReadOptions
from prefdiff_spark._reading.tables import Table, read_links, read_side_table
from prefdiff_spark._reading.times import parse_time

__all__ = [
    "ReadOptions",
    "Table",
    "explain_failure",
    "input_locations",
    "parse_time",
    "read_links",
    "read_side_table",
]
