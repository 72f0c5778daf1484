"""Observers of a run. None of them changes a result."""
