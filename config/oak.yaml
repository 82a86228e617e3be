# An OAK-D's mono pair. Set left.i_publish_topic and right.i_publish_topic in its parameters, and on a Pro
# camera.i_laser_dot_brightness to 0. Start it with
#   ros2 launch depthai_ros_driver camera.launch.py params_file:=my_oak.yaml
# and then: ros2 launch binocular_ego robot.launch.py config:=oak.yaml steer:=false
format_version: 1

input:
  left_topic: /oak/left/image_raw
  right_topic: /oak/right/image_raw

rig:
  # This stands for the frame that holds both cameras, oak.
  base_frame: camera_link
