"""Inference from a fitted model. Everything here returns tidy tables or small result objects."""
