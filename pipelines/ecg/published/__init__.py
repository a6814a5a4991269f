"""Published QRS detectors, made to stream. Each lists its departures from its paper."""
