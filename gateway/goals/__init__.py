"""Weekly step goals."""
