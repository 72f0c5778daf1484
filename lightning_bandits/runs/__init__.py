"""The stored format of a run, and the figures that it holds."""
