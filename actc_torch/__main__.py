"""`python -m actc_torch`, which is the same as the `actc` command."""

import sys

from .cli import main

sys.exit(main())
