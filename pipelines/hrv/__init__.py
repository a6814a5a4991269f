"""Heart rate and its variability, from beats."""
