"""`report.html`: the tables of a study or an evaluation as one self-contained page."""

from prefdiff_spark._report.page import render
from prefdiff_spark._report.results import RunFacts

__all__ = ["RunFacts", "render"]
