"""A node: one disk of shard files behind gRPC. It imports no codec, and so starts fast."""
