"""Copy a result into a database, so that its readers get the old lists or the new ones, whole."""

from prefdiff_spark._loading.address import parse_address
from prefdiff_spark._loading.faults import LoadError
from prefdiff_spark._loading.loader import Loader

__all__ = ["LoadError", "Loader", "parse_address"]
