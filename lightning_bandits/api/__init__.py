"""The core as Python functions, and the checks on what callers hand in."""
