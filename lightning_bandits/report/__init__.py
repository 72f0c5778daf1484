"""Sets runs side by side: as a table, as plots, and as one HTML page."""
