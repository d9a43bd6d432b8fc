"""Tables, figures and pages made from stored results.

It never trains: it imports `results`, `render` and `core`, and never `studies`.
"""
