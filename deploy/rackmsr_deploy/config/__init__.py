"""What a cluster is: cluster.toml, and the flags that make or change it."""
