# The lines of a Nav2 parameter file that concern this package. Put them into your own, and run
#   ros2 launch binocular_ego robot.launch.py planar:=true base_frame:=base_link
#   ros2 launch nav2_bringup navigation_launch.py params_file:=my_nav2.yaml
# Behind ekf.yaml, each odom_topic is /odometry/filtered.
bt_navigator:
  ros__parameters:
    global_frame: map
    robot_base_frame: base_link
    odom_topic: /odom
    # Our transforms carry the image's stamp, so they are a frame or two old when they arrive.
    transform_tolerance: 0.3

controller_server:
  ros__parameters:
    odom_topic: /odom
    FollowPath:
      transform_tolerance: 0.3

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      transform_tolerance: 0.3
      plugins: [obstacle_layer, inflation_layer]
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        observation_sources: stereo
        stereo:
          topic: /depth_cloud
          data_type: PointCloud2
          marking: true
          clearing: true
          min_obstacle_height: 0.1  # The floor is in the cloud too.
          max_obstacle_height: 2.0
          obstacle_max_range: 2.5
          raytrace_max_range: 3.0
      inflation_layer:
        plugin: nav2_costmap_2d::InflationLayer

global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      transform_tolerance: 0.3

behavior_server:
  ros__parameters:
    local_frame: odom
    global_frame: map
    robot_base_frame: base_link
    transform_tolerance: 0.3

velocity_smoother:
  ros__parameters:
    odom_topic: /odom
