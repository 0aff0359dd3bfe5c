"""The file to hand to `spark-submit`. It takes the arguments of `kanon anonymize`."""

import sys

from kanon_pipeline.cli import main

if __name__ == "__main__":
    sys.exit(main(["anonymize", *sys.argv[1:], "--engine", "spark"]))
