"""A cluster of containers, run by Compose or through the Docker engine."""
