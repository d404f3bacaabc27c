"""Problems with answers that are known independently of the solver. The benchmarks use them too."""

import os
from pathlib import Path

# docs/architecture.md says what this folder holds.
DATA = Path(os.environ.get("RFP_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
