"""Rasters and tables of cells: reading them, finding sites in them, and writing results on them."""
