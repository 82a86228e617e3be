"""Everything of ROS that the tests use, so that their files can be collected without it."""
# ruff: noqa: F401

import numpy as np
from binocular_ego_interfaces.msg import Calibration, Estimate, Gaze, Motion, Rig, Tracks, ViewTracks
from binocular_ego_interfaces.srv import Register, ResetToPose, SaveMap, SaveTrajectory
from geometry_msgs.msg import Point, PointStamped, Pose, PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from rcl_interfaces.srv import DescribeParameters
from sensor_msgs.msg import Image, JointState, LaserScan, PointCloud2
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import Marker, MarkerArray

from binocular_ego.ros.standard_messages import cloud_message, header, pose_message, pose_of
from support.ros_bench import BEST_EFFORT, LATCHED, RELIABLE, serialised, shifted, wait_until


def path_of(odometry):
    return np.array([pose_of(message.pose.pose) for message in odometry])


def matrix_of(transform):
    shift = transform.translation
    return pose_of(Pose(position=Point(x=shift.x, y=shift.y, z=shift.z), orientation=transform.rotation))
