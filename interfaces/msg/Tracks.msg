# The stamp is the left image's if there is one. The frame is the rig's body.
std_msgs/Header header
ViewTracks left
ViewTracks right
float64[] wheel_twist  # The body's velocity by wheel odometry, translation first; empty if there is none
