# A lens, and the J moving joints between the body and it.

string frame_id
uint32 width
uint32 height
float64[4] intrinsics  # fx, fy, cx, cy
float64[] distortion   # OpenCV's order
bool fisheye

float64[] links    # (J + 1) x 4 x 4 fixed transforms before, between and after the joints
float64[] axes     # J x 6 unit motions, translation first
float64[] gearing  # J x n travel for a unit of each of the rig's n joints
