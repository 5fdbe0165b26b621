"""Shard bytes on their way out of a node and into it, as messages."""
