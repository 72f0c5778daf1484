"""White-box models that stand in for the victim, and what is learned of them at start-up."""
