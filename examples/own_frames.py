"""Odometry from frames that your own program reads: python own_frames.py camchain.yaml left.mp4 right.mp4"""

import sys

import cv2

import binocular_ego as be

calibration, *videos = sys.argv[1:]
pipeline = be.Pipeline(be.read_rig(calibration))
left, right = (cv2.VideoCapture(video) for video in videos)
while left.grab() and right.grab():
    stamp_ns = round(1e6 * left.get(cv2.CAP_PROP_POS_MSEC))
    odometry = pipeline.add_images(stamp_ns, left.retrieve()[1], right.retrieve()[1])
    x, y, z = odometry.pose[:3, 3]
    print(f"{stamp_ns / 1e9:.2f} s {x:.3f} {y:.3f} {z:.3f} m {odometry.state.name.lower()}")
