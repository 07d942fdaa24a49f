"""From the pairs' agreement to each source's score, period after period."""
