"""What everything else stands on: rows, folds, names, digests, files, threads and the protocol.

It imports nothing of lrbench but `errors`.
"""
