"""Tables of links, and the side tables that go with them, from files as people save them.

Each of `formats` gives named columns. One set of `rules` then gives them roles, ids and times.
"""

from prefdiff_spark._reading.failures import explain_failure
from prefdiff_spark._reading.files import input_locations
from prefdiff_spark._reading.options import SEPARATORS, ReadOptions, Request
from prefdiff_spark._reading.rules.times import parse_time
from prefdiff_spark._reading.tables import read_links, read_side_table

__all__ = [
    "SEPARATORS",
    "ReadOptions",
    "Request",
    "explain_failure",
    "input_locations",
    "parse_time",
    "read_links",
    "read_side_table",
]
