"""From smooths and data to the operators and penalties that the engine works with."""
