"""From a formula and data to a fitted model that can predict."""
