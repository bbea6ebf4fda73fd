"""Programs that produce the figures in docs/. Run them with `python -m measurements.NAME` from the checkout."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
