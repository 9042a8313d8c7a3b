"""Data files: arrays from text tables, workbooks and binary formats, with each way in which they can be read."""
