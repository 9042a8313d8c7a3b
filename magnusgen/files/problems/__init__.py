"""Problem files: from a TOML document and its formulas to the arguments of a public call."""
