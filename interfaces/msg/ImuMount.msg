# The IMU that optical_flow has found, and where it sits on the rig.

string[] topics     # One, or the gyroscope's and the accelerometer's
string frame_id
float64 delay       # How much later it stamps an instant than the cameras, as far as is known beforehand

# The chain from the body, as in RigCamera.
float64[] links
float64[] axes
float64[] gearing
