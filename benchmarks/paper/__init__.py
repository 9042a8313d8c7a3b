"""The experiments of Kamm, Pagliarani and Pascucci, rerun. docs/paper.md gives the method."""
