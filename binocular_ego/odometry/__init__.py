"""Tracks in, odometry at camera rate out: predicts and locates each frame, and hands keyframes to the window."""
