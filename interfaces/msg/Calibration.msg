# The calibration as estimated so far. Names are those of the calibration file, such as "left_mount/x".

std_msgs/Header header
string[] names
float64[] values
float64[] sigmas
