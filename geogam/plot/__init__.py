"""Draw tidy tables. Nothing here knows of a model."""
