"""`make bench` runs them all. docs/benchmarks.md has the methods and results."""

import signal

# Leave through the `finally` blocks, which stop the servers that a benchmark started.
signal.signal(signal.SIGTERM, signal.default_int_handler)
