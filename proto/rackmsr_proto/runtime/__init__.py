"""What a process takes from its machine: its life, its log, the time and randomness."""
