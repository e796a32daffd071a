"""Speed beside the peers. Run `make bench`, or `make bench ROWS="smoother curves"`."""
