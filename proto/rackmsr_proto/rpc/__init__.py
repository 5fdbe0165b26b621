"""Calls between processes: the table of methods, channels, servers and streams of shard bytes."""
