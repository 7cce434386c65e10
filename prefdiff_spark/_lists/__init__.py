"""Lists from a graph, and the controls that choose what is listed for whom."""
