"""Splits, metrics, tuning and the paper's experiments, all scored through the engines."""
