"""Running over a whole recording, and writing the results."""
