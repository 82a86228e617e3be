# One frame's result, from ego_motion to local_ba.

std_msgs/Header header
uint64 epoch                 # As in Motion
nav_msgs/Odometry odometry   # The continuous pose
nav_msgs/Odometry corrected  # The best pose that is known, in the map
int64 taken                  # The stamp less its jitter, in nanoseconds
geometry_msgs/Pose reckoned  # The product of the steps so far, with no correction
uint8 state                  # Of the corrected pose, as in Motion
float64 scale_sigma
float64 drift_bound          # The 95% bound on the error of the last second's translation
float64[] mended             # N x 4 x 4 poses up to this frame, if the start was mended; otherwise empty

# The window, if the frame became a keyframe. Its content is private. If local_ba does not know the format, it estimates
# from tracks and motion instead.
uint32 window_format
uint8[] window
