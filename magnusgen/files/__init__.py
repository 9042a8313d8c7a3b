"""What the command line reads and prints: problem files, the data files that they name, and summaries of results."""
