# Odometry, with what nav_msgs/Odometry cannot say.

uint8 TRACKING=0
uint8 SCALE_UNKNOWN=1  # Lengths may be wrong by a common factor.
uint8 LOST=2           # The pose coasts.

std_msgs/Header header
uint64 epoch  # Changes when the estimate is reset.
nav_msgs/Odometry odometry
uint8 state
float64 scale_sigma  # Relative standard deviation of the scale, 1 if nothing is known of it
float64[] joints     # Refined positions, in the Rig message's order
float64[] joint_sigmas  # How far each joint's reading was trusted

int64[] landmark_ids       # The N tracks that support the pose
float64[] landmark_points  # N x 4 homogeneous points in the body's frame
int64[] rejected_ids       # Tracks that do not move as still points would
float64[] slip             # Metres and radians by which moving objects may have carried the pose so far
