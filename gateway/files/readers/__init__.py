"""One module a file format. Each turns a path into a `Source`."""
