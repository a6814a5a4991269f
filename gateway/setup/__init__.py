"""Getting a machine ready: finding devices, installing the service, and diagnosing faults."""
