"""Measurements of a victim's gradients: the evidence for each prior."""
