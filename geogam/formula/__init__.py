"""From formula text and a data table to clean, typed columns."""
