"""Makes this directory a package, so that mypy can distinguish the two modules named `wrapper`."""
