"""The side of a node that clients reach."""
