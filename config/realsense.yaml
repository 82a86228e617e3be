# A RealSense D400's infrared pair. Start it with
#   ros2 launch realsense2_camera rs_launch.py enable_infra1:=true enable_infra2:=true
#   ros2 param set /camera/camera depth_module.emitter_enabled 0
# Add enable_gyro:=true enable_accel:=true to the first if it has an IMU,
# and then: ros2 launch binocular_ego robot.launch.py config:=realsense.yaml steer:=false
format_version: 1

input:
  left_topic: /camera/camera/infra1/image_rect_raw
  right_topic: /camera/camera/infra2/image_rect_raw

rig:
  base_frame: camera_link
