"""The guard for the first promise: what each release offered, and whether this tree still offers it."""
