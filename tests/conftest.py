import os

# Tests run two at a time, and many start processes of their own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
