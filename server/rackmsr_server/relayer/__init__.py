"""A relayer: its rack's part in repairs, as a helper or as the host."""
