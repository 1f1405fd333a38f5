import sys

from fpkit.isac.command import main

sys.exit(main())
