import sys

from kanon_pipeline.cli import main

sys.exit(main())
