"""What the running gateway costs. docs/performance.md holds the results."""
