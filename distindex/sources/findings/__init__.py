"""What a ranking can tell besides the order: alerts, intervals, communities, consensus, wild claims."""
