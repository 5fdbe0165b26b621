"""What decides whether a run went right."""
