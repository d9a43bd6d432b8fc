"""From a table to the rows that a learner is shown: coding, derived columns and duplicates."""
