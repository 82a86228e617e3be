"""Files: recordings in, results out."""
