"""Compiled loops over arrays. They know neither Spark nor the methods, and start no threads."""
