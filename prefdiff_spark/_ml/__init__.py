"""The parts of `prefdiff_spark.ml`."""
