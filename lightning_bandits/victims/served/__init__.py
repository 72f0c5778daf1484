"""Victims on a model server."""
