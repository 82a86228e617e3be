import sys

from binocular_ego.cli.main import main

sys.exit(main())
