"""The read-only dashboard and /metrics, behind the client token."""
