"""How a worker reads its shards, whether they hold whole series or windows, and what it keeps of them."""
