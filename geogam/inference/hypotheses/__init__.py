"""Tests of terms, and comparisons of fits."""
