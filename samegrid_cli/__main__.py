import sys

from samegrid_cli.main import main

sys.exit(main())
