"""Fisher information, bounds, and tests of estimators. The public names are in `estimax`."""
