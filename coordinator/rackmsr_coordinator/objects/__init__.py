"""Writing and reading objects: from bytes to shards on nodes, and back."""
