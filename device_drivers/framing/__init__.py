"""Fixed frames: their layout, finding them in a byte stream, and numbering their samples."""
