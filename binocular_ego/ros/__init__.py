"""ROS 2 nodes: thin shells around the stages. Nothing outside this package imports rclpy."""
