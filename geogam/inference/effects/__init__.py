"""A term's effect, or the whole model's, on a grid or at given points."""
