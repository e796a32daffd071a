"""Models that switch between modes. Every array here has the modes on its last axis."""
