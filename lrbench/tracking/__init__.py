"""MLflow: the connection, writing runs, and the runs and models of users' own data."""
