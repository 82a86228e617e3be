"""Where the cameras look."""
