import sys

from jvarcomp.cli import main

sys.exit(main())
