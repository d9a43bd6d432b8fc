"""Mirrors results into MLflow. The result files stay the source of truth."""
