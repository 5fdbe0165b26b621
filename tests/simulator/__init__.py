"""The real client, coordinator, node and relayer in one process, on made-up time. See docs/simulator.md."""
