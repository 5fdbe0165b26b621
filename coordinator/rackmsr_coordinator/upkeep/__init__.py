"""What keeps the nodes and the catalog in agreement: scrub, collection, reconciling and recovery."""
