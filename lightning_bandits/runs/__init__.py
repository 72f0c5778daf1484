"""Run folders: their stored format, and the commands that read them."""
