"""Where the package's own files are."""

from pathlib import Path

PACKAGE = Path(__file__).parent

# A wheel has the templates inside the package. A checkout, which Python imports when run in it, has them beside it.
TEMPLATES = PACKAGE / "templates" if (PACKAGE / "templates").is_dir() else PACKAGE.parent / "templates"
