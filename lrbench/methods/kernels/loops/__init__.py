"""Python that Numba compiles. Only `compiling` imports it, and only when its cache is empty.

An exported function takes pointers and numbers, allocates nothing and checks nothing.
"""
