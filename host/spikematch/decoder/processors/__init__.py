"""The decoder as processors of a graph."""
