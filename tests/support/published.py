"""Third-party data files, which cannot be redistributed. Tests skip where they are absent."""

import os
from pathlib import Path

PUBLISHED = Path(os.environ.get("SAMEGRID_TEST_DATA") or Path(__file__).parents[1] / "published")
