"""Long simulation studies: `python -m tests.studies`."""
