"""When a run ends, and whether it has succeeded. Every method shares these."""
