"""Links (I/O) and protocols (bytes to samples), one file a device."""
