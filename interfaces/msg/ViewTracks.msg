# The N tracks of one image, in order of id. A point that both cameras see has one id.

bool present  # False if this camera gave no image for the frame.
builtin_interfaces/Time stamp

# One value for each joint of the Rig message, at the time of this image.
float64[] joint_positions
float64[] joint_sigmas
float64[] joint_speeds
float64[] joint_accelerations

int64[] ids
float64[] pixels    # N x 2
float64[] bearings  # N x 3 unit rays in the optical frame
float64[] weights   # N x 2 x 3, turning a small change of bearing into an error of unit variance
int64 fixated       # The id of the track at the image's centre, or -1
float64[] glare     # 6 rows of 8 cells: the share of each that is saturated
float64 blur        # By about how many pixels the motion blur has lately grown
