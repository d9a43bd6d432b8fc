"""Plumbing that knows nothing of ratios: files, threads, progress, digests, names and limits."""
