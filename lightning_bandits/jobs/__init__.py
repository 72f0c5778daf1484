"""One run of the command from start to end: launching, resuming, finishing and verifying it."""
