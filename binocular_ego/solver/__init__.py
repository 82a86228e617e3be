"""Least squares for problems of cameras and points. It knows nothing of what the cameras are."""
