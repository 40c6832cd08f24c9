"""Saved files: what they hold, how each value is written, and the archive round them."""
