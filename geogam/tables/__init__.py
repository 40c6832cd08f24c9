"""The one way in for data: any table or file becomes typed, labelled columns."""
