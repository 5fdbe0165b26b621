"""Direct reads: a large get takes its bytes from the nodes, for as long as that goes well."""
