"""A few queries each, from which `Auto` learns what kind of victim it faces."""
