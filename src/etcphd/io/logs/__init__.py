"""Sensor logs: ROS bags, MCAP files and folders of point clouds."""
