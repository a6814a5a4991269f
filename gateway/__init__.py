"""The service: configuration, supervision, store, uplink, page, files and command line."""
