"""`GAM`, the fitted model that users hold: its documented methods, a group to a file.

Each method imports the layers that do its work, so that `import geogam` does not wait for them.
"""
