"""How output looks: the plot style, pages as blocks with their templates, and progress bars.

It knows nothing of ratios, and imports only `core`.
"""
