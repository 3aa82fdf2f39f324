import os

# Ranks outnumber cores. Set before torch loads, so that the processes that tests start inherit it too.
os.environ.setdefault("OMP_NUM_THREADS", "1")
