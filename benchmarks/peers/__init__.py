"""The other stores that `benchmarks.store` runs."""
