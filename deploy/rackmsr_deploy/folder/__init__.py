"""The folder that a cluster lives in: where things are, and what is kept there."""
