"""One module for each file format that is read, and the helpers that text and arrays need."""
