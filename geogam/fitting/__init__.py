"""From a formula and data to estimates: preparing the rows, and running the engine."""
