"""Repairs and drains: what to do for a segment, having relayers do it, and the account of it."""
