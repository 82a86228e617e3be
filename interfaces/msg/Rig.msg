# The rig as optical_flow assembled it, so that later nodes need no camera_info or URDF.

string body_frame
RigCamera left
RigCamera right

# One value for each joint. Limits may be infinite.
string[] joint_names
float64[] lower_limits
float64[] upper_limits
float64[] max_speeds
bool[] slides

# From a calibration file, or empty: each joint's offset, each camera's mounting rotation, then the encoders' delay.
float64[] calibration
float64[] calibration_sigmas
