"""The Jinja layouts of emitted files."""
