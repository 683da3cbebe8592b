"""What `benchmark.py` races, against whom, and how it reports."""
