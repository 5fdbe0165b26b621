"""The processes of a rack: nodes, which hold shards, and the relayer, which repairs them. Internal."""
