"""Users' files, in and out, and the way from a table to the rows that a learner is shown.

Reading:  `files` -> `opening` and `formats` -> `scope` and `expressions` -> `reader` -> `samples`
          or `pairs` -> `preprocessing`.
Writing:  `output` -> `formats.writers`.
"""
