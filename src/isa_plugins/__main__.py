"""``python -m isa_plugins``."""

from .cli import main

raise SystemExit(main())
