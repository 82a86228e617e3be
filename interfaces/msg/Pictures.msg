# One frame's pictures as they were tracked, for recognising places and for depth. The stamp is that of its Tracks.
std_msgs/Header header
sensor_msgs/Image left     # mono8, or empty if the camera gave none.
sensor_msgs/Image right
sensor_msgs/Image colours  # The left one in bgr8, while a scan is made of a colour camera's pictures.
