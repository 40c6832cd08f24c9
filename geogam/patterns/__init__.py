"""Point patterns: the cells that a window is cut into, and summaries of the points."""
