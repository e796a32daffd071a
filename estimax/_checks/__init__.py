"""Input checks. Shapes are checked always; values at once if concrete, else through a status."""
