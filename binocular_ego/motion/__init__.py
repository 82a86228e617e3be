"""Stage 2: tracks in, odometry at camera rate out."""
