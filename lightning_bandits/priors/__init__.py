"""Beliefs about the gradient."""
