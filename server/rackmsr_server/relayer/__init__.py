"""A relayer: its rack's part in repairs, as a helper, as the host or as a partner."""
