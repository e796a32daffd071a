"""Iterative estimators over one shared loop. The public names are in `estimax`."""
