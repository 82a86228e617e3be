# A fixed pair: ros2 launch binocular_ego robot.launch.py config:=fixed_stereo.yaml steer:=false
# With no URDF, the baseline comes from the right camera_info and the pose is the left camera's.
format_version: 1

input:
  # camera_info is taken from beside each image topic. "rect" in the name says that the images are rectified.
  left_topic: left/image_rect
  right_topic: right/image_rect
