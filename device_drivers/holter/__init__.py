"""The Holter patch's flash: its image on disk, and the messages that download it."""
