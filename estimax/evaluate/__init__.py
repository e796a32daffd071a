"""Monte Carlo runs and large batches. The public names are in `estimax`."""
