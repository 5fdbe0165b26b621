"""Clients at work while processes are killed, frozen, cut off, wiped and corrupted. See `__main__`."""
