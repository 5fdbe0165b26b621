"""The coordinator: puts, gets, the catalog, and the care of what is stored. Internal."""
