"""Which files the nodes hold or may hold: segments, their shards, and what is on its way in or out."""
