"""Ranked blocks as the columns of the tables that `Ranking` promises."""
