"""Write a result beside its destination, and let it take that place only when whole."""

from prefdiff_spark._publishing.faults import PublishError
from prefdiff_spark._publishing.manifest import FORMAT_VERSION
from prefdiff_spark._publishing.publication import Publication

__all__ = ["FORMAT_VERSION", "Publication", "PublishError"]
