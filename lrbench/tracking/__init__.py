"""Mirrors results into MLflow. The result files stay the source of truth.

It never trains. It may import `report`, and `studies` to follow a run as it goes.
"""
