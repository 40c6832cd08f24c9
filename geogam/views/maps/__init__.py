"""Maps of the whole model: where to predict, in which panels, and what to show."""
