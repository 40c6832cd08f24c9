"""`GAM`, the fitted model that users hold: its documented methods, a group to a file."""
