"""The DSTree: segment summaries, their bounds, and growing and walking a tree of them."""
