"""Triangulations of planar domains and the spline spaces on them. No statistics here."""
