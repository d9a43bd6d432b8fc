"""How output looks: pages as blocks, their charts, the report's plot style, and progress bars."""
