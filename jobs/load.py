"""`spark-submit jobs/load.py ...` is `prefdiff load ...`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # a checkout needs no installing

from prefdiff_spark._cli.main import main

# Some platforms report any SystemExit as a failure, even with status 0.
if __name__ == "__main__" and (status := main(["load", *sys.argv[1:]])):
    sys.exit(status)
