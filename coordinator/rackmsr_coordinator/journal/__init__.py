"""From a write's commit in the catalog to its record in the nodes' journals, and out of them again."""
