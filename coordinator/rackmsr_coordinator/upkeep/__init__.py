"""What keeps the nodes and the catalog in step: packing, collection, reconciling, scrub and recovery."""
