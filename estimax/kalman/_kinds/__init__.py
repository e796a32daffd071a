"""What a kind of state-space model must supply, and what the kinds share."""
