"""Helpers that every layer may use, and that know no statistics."""
