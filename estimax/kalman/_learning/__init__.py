"""Models as functions of their noise parameters."""
