"""Faster forms of a victim."""
