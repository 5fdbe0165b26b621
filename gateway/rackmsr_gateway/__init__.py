"""The gateway: S3, the dashboard and /metrics, all on top of the Python client."""
