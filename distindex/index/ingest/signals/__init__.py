"""Planning and reading timed signals, which run on from file to file and across partitions."""
