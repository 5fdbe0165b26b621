"""What S3 can ask for. `table` picks the handler, which runs in a thread and calls the store."""
