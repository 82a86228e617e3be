"""Pan-tilt devices."""
