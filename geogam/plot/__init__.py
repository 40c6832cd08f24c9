"""Draw the tables that inference returns. Imported only when something is plotted."""
