"""Stage 3: tracks and odometry in, corrected odometry and the refined trajectory out."""
