"""What an operator is told: status, its notes, and metrics."""
